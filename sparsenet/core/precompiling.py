"""Compiling kernels ahead of their use, in parallel processes.

`kernels/signatures.txt` lists the kernels with the types of their arguments. Its first part has
those of a small solve, in the order of their use, and the rest follow an empty line.
`scripts/signatures` writes it.
"""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from sparsenet.core.kernels import cache, signatures
from sparsenet.core.parallel import stopping
from sparsenet.core.parallel.launch import launched_ranks
from sparsenet.core.parallel.threads import cores

LIST = Path(__file__).parent / "kernels" / "signatures.txt"
_MOST_WORKERS = 8  # each takes about 400 MB


def listed(*, only_first: bool = False) -> list[str]:
    """The lines of the list, or only those of its first part."""
    parts = LIST.read_text().split("\n\n")
    return "\n".join(parts[:1] if only_first else parts).splitlines()


def kernel_of(line: str) -> tuple[Any, tuple[Any, ...]]:
    """A line's kernel, and the types of its arguments."""
    module, name, *arguments = json.loads(line)
    kernel = getattr(import_module(f"sparsenet.{module}"), name)
    return kernel, tuple(map(signatures.decoded, arguments))


def missing() -> int:
    """The number of listed kernels that are not yet compiled on disk."""
    return sum(not kernel.is_kept(types) for kernel, types in map(kernel_of, listed()))


@contextmanager
def workers(count: int, *, only_first: bool) -> Iterator[list[subprocess.Popen[str]]]:
    """Start up to `count` processes that share out the list, and stop them on leaving the block.

    They work from the list's end, since a solve that runs meanwhile compiles from its start.
    """
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    options: dict[str, Any] = {
        "env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL if only_first else None,
        "text": True,
    }
    count = min(count, _MOST_WORKERS)
    started = list[subprocess.Popen[str]]()

    def stop() -> None:
        for worker in started:
            worker.kill()
            worker.wait()

    with stopping.cleaning_up(stop):
        for k in range(count):
            command = [sys.executable, "-P", "-m", __name__, *map(str, (k, count, int(only_first)))]
            with stopping.undisturbed():
                started.append(subprocess.Popen(command, **options))
        yield started


@contextmanager
def with_idle_cores(threads: int | None) -> Iterator[None]:
    """On the first run ever, have spare cores compile the kernels that a solve needs last."""
    folder = cache.writable_folder()
    is_first_run = folder and not any(any(f.glob("*.kernel")) for f in cache.folders())
    count = min(cores(), threads or 4) - 1 if is_first_run and not launched_ranks() else 0
    with workers(count, only_first=True):
        yield


def _work(share: int, count: int, only_first: int) -> None:
    gc.set_threshold(200_000)  # the compiler makes many objects, and little garbage
    lines = listed(only_first=bool(only_first))[::-1]
    # Neighbours in the list call the same helpers, which a process compiles once for a whole run.
    run = 1 if only_first else 8
    for k, line in enumerate(lines):
        if k // run % count == share:
            kernel, types = kernel_of(line)
            kernel.compile(types)


if __name__ == "__main__":
    _work(*map(int, sys.argv[1:]))
