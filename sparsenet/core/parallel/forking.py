"""Calling a function in a copy of this process, for a library that takes over signals."""

import ctypes
import gc
import os
import pickle
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, TypeVar

from sparsenet.core.parallel import stopping

T = TypeVar("T")

_PR_SET_PDEATHSIG = 1  # Linux's request for a signal when the parent process dies


def in_child(work: Callable[[], T]) -> T:
    """The result of `work`, computed by a child process that hears no signal and ends with this
    one. If the system gives no further process, it is computed here."""
    reading, writing = os.pipe()
    with open(reading, "rb") as answers:
        try:
            child = _fork(work, writing)
        finally:
            os.close(writing)
        if child is None:
            return work()
        with stopping.cleaning_up(lambda: _end(child)):
            try:
                result, error = pickle.load(answers)
            except (EOFError, pickle.UnpicklingError):  # the system killed it, to free memory
                raise MemoryError from None
    if error:
        raise error
    return result


def _fork(work: Callable[[], object], descriptor: int) -> int | None:
    """Start a child that writes the outcome of `work` to the descriptor, and return its id."""
    if not hasattr(os, "fork"):
        return None
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, stopping.SIGNALS)
    try:
        # Python warns that a child may need a lock that another thread held. This one needs none.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return os.fork() or _serve(work, descriptor)
    except OSError:
        return None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(work: Callable[[], object], descriptor: int) -> NoReturn:
    try:
        gc.disable()  # the parent's garbage may belong to MPI, which a child must not call
        with suppress(AttributeError):  # on other systems
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        with open(descriptor, "wb") as answers:
            try:
                pickle.dump((work(), None), answers)
            except Exception as error:
                pickle.dump((None, error), answers)
    finally:
        os._exit(0)


def _end(child: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):  # a program may reap its own children
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
