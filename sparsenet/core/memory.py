"""How much memory a computation may plan on."""

from contextlib import suppress
from pathlib import Path

import psutil

from sparsenet.core.comm import Comm
from sparsenet.core.errors import TooManyStatesError

# Limit, use, and statistics, for versions 2 and 1 of Linux control groups.
_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
)


def available_bytes(comm: Comm) -> int:
    """What each rank can still allocate: the least over the ranks. Collective."""
    shared = min([psutil.virtual_memory().available, *_container_room()])
    return int(comm.min(min([shared // comm.ranks_per_node(), *_address_room()])))


def require(comm: Comm, needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if the bytes needed on all ranks together are not free. Collective."""
    free = available_bytes(comm) * comm.size
    if needed > free:
        gib = f"{needed / 2**30:,.1f}" if needed < 1e15 else f"{needed / 2**30:.0e}"
        raise TooManyStatesError(
            f"{what}, which needs about {gib} GiB, and {free / 2**30:,.1f} GiB are free. {remedy}"
        )


def _container_room(root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    room = []
    for names in _CGROUP_FILES:
        with suppress(OSError, ValueError):  # absent, or "max" for no limit
            limit, used, stat = ((root / name).read_text() for name in names)
            counts = dict(line.split() for line in stat.splitlines())
            room.append(int(limit) - int(used) + int(counts.get("inactive_file", 0)))
    return room


def _address_room() -> list[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [max(limit - process.memory_info().vms, 0)]
