"""Compiling kernels ahead of their use, in processes side by side.

`signatures.txt` lists the kernels with the types that they are called with: first those of a small
solve, in their order, and after an empty line the rest. `scripts/signatures` writes it.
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
    parts = LIST.read_text().split("\n\n")
    return "\n".join(parts[:1] if only_first else parts).splitlines()


def kernel_of(line: str) -> tuple[Any, tuple[Any, ...]]:
    """A line's kernel, and the types of its arguments."""
    module, name, *arguments = json.loads(line)
    kernel = getattr(import_module(f"sparsenet.{module}"), name)
    return kernel, tuple(map(signatures.decoded, arguments))


def missing() -> int:
    """How many of the list are not on disk."""
    return sum(not kernel.is_kept(types) for kernel, types in map(kernel_of, listed()))


@contextmanager
def workers(count: int, *, only_first: bool) -> Iterator[list[subprocess.Popen[str]]]:
    """Each compiles its share of the list, from the end. They are stopped on leaving."""
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    options: dict[str, Any] = {"env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)}}
    options |= {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "text": True}
    options["stderr"] = subprocess.DEVNULL if only_first else None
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
    """On a first run they compile what the solve will come to last."""
    folder = cache.writable_folder()
    is_first_run = folder and not any(any(f.glob("*.kernel")) for f in cache.folders())
    count = min(cores(), threads or 4) - 1 if is_first_run and not launched_ranks() else 0
    with workers(count, only_first=True):
        yield


def _work(share: int, count: int, only_first: int) -> None:
    gc.set_threshold(200_000)  # the compiler makes many objects, and little garbage
    lines = listed(only_first=bool(only_first))[::-1]
    # Neighbours share their steps, which a process compiles once; so it takes them in runs.
    run = 1 if only_first else 8
    for k, line in enumerate(lines):
        if k // run % count == share:
            kernel, types = kernel_of(line)
            kernel.compile(types)


if __name__ == "__main__":
    _work(*map(int, sys.argv[1:]))
