"""Running a command: one message and an exit status for whatever goes wrong, on any rank."""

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

_INTERRUPTED = 130
_INTERNAL = 70


def main() -> None:
    """Words after `--` are PETSc's options."""
    words = sys.argv[1:]
    cut = words.index("--") if "--" in words else len(words)
    # Searching the imported modules for garbage would take a fifth of a small model's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if hasattr(signal, "SIGUSR1") and any(word.startswith("--checkpoint") for word in words):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # until there is something to save
    warnings.simplefilter("ignore", SparsenetWarning)  # the commands print them
    with (
        stopping.on_signals(first=lambda: _join_any_peers(words)),
        open(os.devnull, "w") as nowhere,
        redirect_stdout(nowhere if launch.launched_rank() else sys.stdout),
    ):
        sys.exit(_run(words[:cut], words[cut + 1 :]))


def _join_any_peers(words: list[str]) -> None:
    is_refused = launch.is_size_known() and "--engine scipy" in " ".join(words).replace("=", " ")
    if launch.may_have_peers() and not is_refused:
        with suppress(ImportError, RuntimeError):  # a command that needs MPI will say so
            mpi_job.join()


def _run(words: list[str], petsc_options: list[str]) -> int:
    import click  # only now, so that signals are heard from the first moment

    try:
        from sparsenet.cli.commands import sparsenet

        return sparsenet.main(words, "sparsenet", standalone_mode=False, obj=petsc_options) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        return _fail(error.format_message(), 2)
    except click.ClickException as error:
        return _fail(f"error: {error.format_message()} See --help.", 2)
    except SparsenetError as error:
        return _fail(f"error: {error}", error.exit_code, is_of_all=isinstance(error, EngineError))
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


def _fail(message: str, status: int, *, is_of_all: bool = False) -> int:
    """Print once. If only some ranks failed, the rest are waiting for them: end the job.

    `is_of_all` is the guess for tasks that have no MPI by which to ask each other.
    """
    import click

    is_shared = (
        mpi_job.all_failed() if mpi_job.has_peers() else is_of_all and launch.is_size_known()
    )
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
