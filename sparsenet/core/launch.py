"""What an MPI launcher tells a process, read without loading MPI."""

import os

# MPICH, Intel MPI and Slurm's PMI; Open MPI; MVAPICH.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")


def launched_ranks() -> int:
    """The number of ranks that were started, or 0 with no launcher.

    PMIx gives no size. Slurm then does; otherwise 1 stands for "at least one".
    """
    fallback = _first(("SLURM_STEP_NUM_TASKS",), 1) if "PMIX_RANK" in os.environ else 0
    return _first(_SIZES, fallback)


def launched_rank() -> int:
    return _first(_RANKS, 0)


def _first(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)
