"""Locks on files, between processes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def holding(path: Path, seconds: float) -> Iterator[None]:
    """Hold the system's lock on a file within the block, or none if its file system has no locks.

    The system releases it if the process dies. A marker file in its place would outlive a killed
    job. Raises TimeoutError if another process still has the lock after so many seconds.
    """
    from filelock import FileLock, Timeout

    with ExitStack() as held:
        try:
            held.enter_context(FileLock(path, seconds, fallback_to_soft=False))
        except Timeout:
            raise
        except OSError:
            pass
        yield
