"""How much memory is free, within the limits of the machine, the container and the process."""

import ctypes
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

import psutil

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.parallel.comm import Comm

# Limit, use, and statistics, for versions 2 and 1 of Linux control groups.
_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "memory.stat"),
)
_NO_LIMIT = 2**62  # bytes; version 1 writes a greater number where there is no limit
LARGE = 3_000_000  # the number of states from which it pays to spend time on saving memory


def give_back() -> None:
    """Return freed memory to the system, which the GNU allocator would otherwise keep."""
    with suppress(AttributeError, OSError, TypeError):  # on other systems
        ctypes.CDLL(None).malloc_trim(0)


def available_bytes(comm: Comm) -> int:
    """What each rank can still allocate: the least over the ranks. Collective."""
    shared = min([psutil.virtual_memory().available, *_container_room(_limiting_groups())])
    return int(comm.min(min([shared // comm.ranks_per_node(), *_address_room()])))


def require(comm: Comm, needed: float, what: str, remedy: str) -> None:
    """Raise TooManyStatesError unless `needed` bytes are free on all ranks together. Collective.

    The message begins with `what` needs them, and ends with the `remedy`.
    """
    free = available_bytes(comm) * comm.size
    if needed > free:
        gib = f"{needed / 2**30:,.1f}" if needed < 1e15 else f"{needed / 2**30:.0e}"
        raise TooManyStatesError(
            f"{what}, which needs about {gib} GiB, and {free / 2**30:,.1f} GiB are free. {remedy}"
        )


def control_groups(
    root: Path = Path("/sys/fs/cgroup"),
    own: Path = Path("/proc/self/cgroup"),
    controller: str = "memory",
) -> list[Path]:
    """The folders of this process's Linux control groups, and of the groups above them.

    A batch system or a container may have set a limit in any of these.
    """
    folders = [root, root / controller]
    with suppress(OSError, ValueError):
        for line in own.read_text().splitlines():
            _, kind, name = line.split(":", 2)
            path = Path(name.lstrip("/"))
            if not kind or controller in kind.split(","):
                folders += [root / kind / p for p in (path, *path.parents)]
    return list(dict.fromkeys(folders))


@cache
def _limiting_groups() -> list[Path]:
    """The control groups that set a limit. To look for them takes longer than a small solve."""
    rooms = {folder: _container_room([folder]) for folder in control_groups()}
    return [folder for folder, own in rooms.items() if any(room < _NO_LIMIT for room in own)]


def _container_room(folders: list[Path]) -> list[int]:
    """The bytes left under each control group's limit, counting its idle file cache as free."""
    room = []
    for root, names in product(folders, _CGROUP_FILES):
        with suppress(OSError, ValueError):  # absent, or "max" for no limit
            limit, used, stat = ((root / name).read_text() for name in names)
            counts = dict(line.split() for line in stat.splitlines())
            # Version 1 counts the groups below only in the total.
            cache = counts.get("total_inactive_file", counts.get("inactive_file", 0))
            room.append(int(limit) - int(used) + int(cache))
    return room


def _address_room() -> list[int]:
    """The bytes left under `ulimit -v`, as a list that is empty if there is no such limit."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [max(limit - process.memory_info().vms, 0)]
