"""Joining the other ranks of an MPI job, and ending them all.

A rank that merely exits leaves the others waiting for it, under most launchers for ever. Only
MPI_Abort ends them under every launcher, so a rank starts MPI before anything that can fail.
"""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import Any

GRACE_SECONDS = 3.0  # for the other ranks to meet the same error
_FORWARDING_SECONDS = 0.2  # for the launcher to pass a message on
# A duplicate of MPI_COMM_WORLD for failed ranks, whose barrier no working rank can match.
_side_channel: Any = None


def join() -> None:
    """Start MPI. Raises ImportError with no mpi4py, and RuntimeError with no MPI. Collective."""
    global _side_channel
    if _side_channel is None:
        with _own_signals():
            from mpi4py import MPI

            _side_channel = MPI.COMM_WORLD.Dup()
        if has_peers():
            _abort_on_uncaught_errors()


def has_peers() -> bool:
    return _side_channel is not None and _side_channel.size > 1


def all_failed() -> bool:
    """After an error, whether every other rank also calls this within GRACE_SECONDS.

    If not, the others are waiting for this rank, and only `abort` can end them.
    """
    request = _side_channel.Ibarrier()
    deadline = time.monotonic() + GRACE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def abort(status: int) -> None:
    """End every rank of the job."""
    from mpi4py import MPI

    time.sleep(_FORWARDING_SECONDS)
    MPI.COMM_WORLD.Abort(status)


@contextmanager
def _own_signals() -> Iterator[None]:
    """Block SIGUSR1 and SIGHUP, and then restore their handlers: MPICH and UCX replace them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGHUP)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, handlers)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            with suppress(ValueError, TypeError):  # only the main thread may
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _abort_on_uncaught_errors() -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        is_interrupt = isinstance(error, KeyboardInterrupt)
        abort(128 + signal.SIGINT if is_interrupt else getattr(error, "exit_code", 1))

    sys.excepthook = hook
