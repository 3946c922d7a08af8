"""The entry point, which turns any failure on any rank into one message and an exit status."""

import atexit
import errno
import gc
import os
import signal
import sys
import time
import traceback
import warnings
from contextlib import redirect_stdout, suppress

from sparsenet.core.errors import EngineError, NoAnswerError, SparsenetError, SparsenetWarning
from sparsenet.core.parallel import launch, mpi_job, stopping

_INTERRUPTED = 130  # the shell's exit status for Ctrl-C
_INTERNAL = 70  # EX_SOFTWARE of sysexits.h: a fault in sparsenet itself
# The variables from which BLAS libraries take their number of threads, as they are loaded.
_BLAS_THREADS = (
    "BLIS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main() -> None:
    """Run the command in `sys.argv`, and exit. Words after `--` are PETSc's options."""
    words = sys.argv[1:]
    cut = words.index("--") if "--" in words else len(words)
    # Searching the imported modules for garbage would take a fifth of a small model's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # We use one thread of BLAS, which would otherwise start one on every core.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    if hasattr(signal, "SIGUSR1") and any(word.split("=")[0] == "--checkpoint" for word in words):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # until there is something to save
    warnings.simplefilter("ignore", SparsenetWarning)  # the commands print them
    with (
        stopping.on_signals(first=lambda: _join_any_peers(words)),
        open(os.devnull, "w") as nowhere,
        redirect_stdout(nowhere if launch.launched_rank() else sys.stdout),
    ):
        sys.exit(_run(words[:cut], words[cut + 1 :]))


def _join_any_peers(words: list[str]) -> None:
    """Start MPI if a launcher may have started other ranks, so that a failure can end them all."""
    is_refused = launch.is_size_known() and "--engine scipy" in " ".join(words).replace("=", " ")
    if launch.may_have_peers() and not is_refused:
        with suppress(ImportError, RuntimeError):  # a command that needs MPI will say so
            mpi_job.join()


def _run(words: list[str], petsc_options: list[str]) -> int:
    """Run a command, and return its exit status."""
    import click  # only now, so that signals are heard from the first moment

    try:
        from sparsenet.cli.commands import sparsenet

        return sparsenet.main(words, "sparsenet", standalone_mode=False, obj=petsc_options) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        return _fail(error.format_message(), 2)
    except click.ClickException as error:
        return _fail(f"error: {error.format_message()} See --help.", 2)
    except SparsenetError as error:
        return _fail(f"error: {error}", error.exit_code, affects_all=isinstance(error, EngineError))
    except MemoryError:
        message = "error: out of memory; use a larger --tol, a smaller --max-states, or more ranks"
        return _fail(message, NoAnswerError.exit_code)
    except click.Abort:
        return _fail("interrupted", _INTERRUPTED)
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the flush on leaving would fail again
            cause = os.strerror(getattr(error, "errno", 0))
            return _fail(f"error: the output cannot be written ({cause}); free some space", 2)
        return _fail(f"{traceback.format_exc()}This is a fault in sparsenet itself.", _INTERNAL)


def _fail(message: str, status: int, *, affects_all: bool = False) -> int:
    """Print an error once for the whole job, and return the exit status.

    If only some ranks failed, the others are waiting for them, so the job is aborted. Tasks that
    have not started MPI cannot ask each other who failed; `affects_all` then says whether to assume
    that all did.
    """
    import click

    if mpi_job.has_peers():
        is_shared = mpi_job.all_failed()
    else:
        is_shared = affects_all and launch.is_size_known()
    rank = launch.launched_rank()
    if rank == 0 or not is_shared:
        prefix = f"rank {rank}: " if not is_shared and (rank or mpi_job.has_peers()) else ""
        with stopping.undisturbed(), suppress(OSError):
            click.echo(prefix + message, err=True)
    elif not mpi_job.has_peers():
        time.sleep(mpi_job.GRACE_SECONDS)  # or the launcher may end rank 0 before it has spoken
    if mpi_job.has_peers() and not is_shared:
        mpi_job.abort(status)
    return status
