"""What a launcher tells a process, read without loading MPI."""

import os
import sys

_ALONE = "SPARSENET_ALONE"
OWN_WORK = f"If each task has work of its own, set {_ALONE}=1"

# The variables with a task's rank and with the number of tasks. An mpiexec comes before the
# scheduler, whose variables it may have inherited. PMIx and Cray's PALS give no number.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI, Flux, and Slurm's PMI
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),  # a batch script has the first and is no step
)
_RANKS_ALONE = ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE", "PMI_RANK")


def launched_ranks() -> int:
    """The number of ranks that were started; 0 with no launcher, and for a one-task `srun`.

    If the launcher does not say, MPI does once it has started. Until then this is the least
    that the number can be.
    """
    if not (told := _told()) or is_lone_task():
        return 0
    rank, size = told
    mpi = sys.modules.get("mpi4py.MPI")
    is_up = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    seen = mpi.COMM_WORLD.size if mpi and is_up else 1
    return size or max(rank + 1, _number("PALS_LOCAL_SIZE") or 1, seen)


def launched_rank() -> int:
    return (_told() or (0, 0))[0]


def is_size_known() -> bool:
    return (_told() or (0, 1))[1] is not None


def may_have_peers() -> bool:
    return launched_ranks() > 1 or not is_size_known()


def is_lone_task() -> bool:
    """`srun` is how anything at all is started on a cluster, so one task asks for no MPI."""
    return _number("SLURM_STEP_NUM_TASKS") == 1 and _told() == (0, 1)


def unlaunched() -> dict[str, str]:
    """The environment for a child process, which would otherwise try to join as this rank."""
    prefixes = ("PMI_", "PMIX_", "OMPI_COMM_", "MV2_COMM_", "PALS_", "ALPS_", "SLURM_")
    return {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}


def _told() -> tuple[int, int | None] | None:
    if os.environ.get(_ALONE, "0") not in ("", "0"):
        return None
    other = next((rank for rank in map(_number, _RANKS_ALONE) if rank is not None), None)
    for rank_name, size_name in _LAUNCHERS:
        if size := _number(size_name):
            rank = _number(rank_name)
            return (other or 0) if rank is None else rank, size
    return None if other is None else (other, None)


def _number(name: str) -> int | None:
    return int(value) if (value := os.environ.get(name, "")).isdecimal() else None
