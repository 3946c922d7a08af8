"""What a launcher such as mpiexec or srun tells a process, read without loading MPI."""

import os
import sys

_ALONE = "SPARSENET_ALONE"  # if it is set, the launcher is ignored
OWN_WORK = f"If each task has work of its own, set {_ALONE}=1"

# Each launcher's variables for a task's rank and for the number of tasks. An mpiexec comes before
# the scheduler, whose variables it may have inherited.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI, Flux, and Slurm's PMI
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),  # a batch script has the first and is no step
)
# The variables of launchers that give only the rank, such as PMIx and Cray's PALS.
_RANKS_ALONE = ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE", "PMI_RANK")


def launched_ranks() -> int:
    """The number of ranks that were started; 0 with no launcher, and for a one-task `srun`.

    If the launcher does not say, MPI does once it has started. Until then this is the least
    that the number can be.
    """
    told = _told()
    if not told or is_lone_task():
        return 0
    rank, size = told
    mpi = sys.modules.get("mpi4py.MPI")
    is_up = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    seen = mpi.COMM_WORLD.size if mpi and is_up else 1
    return size or max(rank + 1, _number("PALS_LOCAL_SIZE") or 1, seen)


def launched_rank() -> int:
    return (_told() or (0, 0))[0]


def is_size_known() -> bool:
    """False only under a launcher that does not say how many ranks it started."""
    return (_told() or (0, 1))[1] is not None


def may_have_peers() -> bool:
    return launched_ranks() > 1 or not is_size_known()


def is_lone_task() -> bool:
    """Whether this is the one task of an `srun`.

    That does not call for MPI, since `srun` is how any program is started on a cluster.
    """
    return _number("SLURM_STEP_NUM_TASKS") == 1 and _told() == (0, 1)


def unlaunched() -> dict[str, str]:
    """The environment without the launcher's variables, so that a child does not join as a rank."""
    prefixes = ("PMI_", "PMIX_", "OMPI_COMM_", "MV2_COMM_", "PALS_", "ALPS_", "SLURM_")
    return {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}


def _told() -> tuple[int, int | None] | None:
    """This task's rank and the number of tasks, which may be unknown; None with no launcher."""
    if os.environ.get(_ALONE, "0") not in ("", "0"):
        return None
    other = next((rank for rank in map(_number, _RANKS_ALONE) if rank is not None), None)
    for rank_name, size_name in _LAUNCHERS:
        size = _number(size_name)
        if size:
            rank = _number(rank_name)
            return (other or 0) if rank is None else rank, size
    return None if other is None else (other, None)


def _number(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else None
