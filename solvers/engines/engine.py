"""Choosing the engine, and the few things that the two do differently."""

import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from types import TracebackType
from typing import Any

from sparsenet.core.comm import SERIAL, Comm
from sparsenet.core.compiled import Array, Floats
from sparsenet.core.errors import EngineError, InputError
from sparsenet.core.launch import launched_ranks
from sparsenet.core.options import option
from sparsenet.core.rows import RowBlock
from sparsenet.solvers.engines import arnoldi, krylov

ENGINES = ("auto", "scipy", "petsc")
_GRACE_SECONDS = 10


def select(engine: str) -> Comm:
    """The ranks to work on. `auto` is PETSc under an MPI launcher, and SciPy otherwise."""
    if engine not in ENGINES:
        raise InputError(
            f"{option('engine')}: {engine!r} is not known; use one of {', '.join(ENGINES)}"
        )
    if engine == "scipy" or (engine == "auto" and not launched_ranks()):
        return SERIAL
    return _world()


def set_petsc_options(options: Sequence[str]) -> None:
    """Add words such as `-ksp_type gmres` to PETSc's options."""
    _world()
    from sparsenet.solvers.engines.petsc_comm import PETSc

    PETSc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in options))


def generator(rates: RowBlock) -> Any:
    """Q in the engine's own type: a SciPy CSR array, or a PETSc Mat. Collective."""
    return _petsc().generator(rates) if rates.comm.engine == "petsc" else rates.generator()


def wants_ksp(comm: Comm) -> bool:
    return comm.engine == "petsc" and _petsc().has_ksp_options()


def dominant_vector(comm: Comm, rows: Any, tol: float) -> tuple[Floats, str]:
    """The eigenvector of the rightmost eigenvalue, from this rank's CSR rows; and the method."""
    if comm.engine != "petsc":
        return arnoldi.dominant_vector(rows, tol), "arpack"
    return _slepc().dominant_vector(comm, rows, tol)


def eigenpairs(
    library: str, problem: arnoldi.Eigenproblem, *options: Any
) -> tuple[Array, Array, str]:
    """By the engine named; ARPACK takes the complex problems, which one rank holds."""
    if library == "petsc" and problem.start.dtype != complex:
        return _slepc().eigenpairs(problem, *options)
    return *arnoldi.eigenpairs(problem, *options), "arpack"


def matrix_exponential(comm: Comm, rows: Any, x: Floats, time: float, tol: float) -> Floats:
    """exp(t M) x by SLEPc's MFN, from this rank's CSR rows."""
    if comm.engine != "petsc":
        raise InputError(f"the method 'mfn' is SLEPc's; add {option('engine', 'petsc')}")
    return _slepc().exponential(comm, rows, x, time, tol)


def krylov_solver(comm: Comm, rows: Any, method: str) -> tuple[krylov.Solve, str]:
    """A Krylov method for the matrix with these local CSR rows, and its description."""
    if comm.engine == "petsc":
        return _petsc().solver(comm, rows, method)
    if method == "ksp":
        raise InputError(f"the method 'ksp' is PETSc's; add {option('engine', 'petsc')}")
    return krylov.solver(rows, method), f"{method}+ilu"


def all_ranks_failed() -> bool:
    """Called after an error: whether every other rank gets here too, and soon.

    If not, the others are waiting for this rank, and only `abort` can end them.
    """
    if not _world.cache_info().currsize:
        return True
    request, deadline = _side_channel().Ibarrier(), time.monotonic() + _GRACE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def abort(status: int) -> None:
    """End every rank of the job."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # lets the launcher forward the message
    _side_channel().Abort(status)


def _petsc() -> Any:
    from sparsenet.solvers.engines import petsc_krylov

    return petsc_krylov


def _slepc() -> Any:
    try:
        from sparsenet.solvers.engines import slepc
    except ImportError as error:
        raise EngineError(
            f"on the PETSc engine this needs slepc4py ({error}); install it with "
            "'pip install slepc slepc4py', or in a checkout with 'scripts/setup petsc'"
        ) from None
    return slepc


@cache
def _side_channel() -> Any:
    """A copy of the world, on which a failed rank cannot be mistaken for a working one."""
    from sparsenet.solvers.engines.petsc_comm import MPI

    return MPI.COMM_WORLD.Dup()


@cache
def _world() -> Comm:
    try:
        with _own_signals():
            from sparsenet.solvers.engines.petsc_comm import PetscComm
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter with no MPI library
        reason = (
            "running under MPI needs" if launched_ranks() else f"{option('engine', 'petsc')} needs"
        )
        raise EngineError(
            f"{reason} mpi4py and petsc4py ({str(error).splitlines()[0]}); install them with "
            "'pip install mpi4py petsc petsc4py', or in a checkout with 'scripts/setup petsc'"
        ) from None
    comm = PetscComm()
    if comm.size < launched_ranks():
        raise EngineError(
            f"the launcher started {launched_ranks()} ranks but MPI sees {comm.size}; "
            "use the mpiexec of the MPI library that mpi4py and PETSc were built with"
        )
    _side_channel()
    if comm.size > 1:
        _abort_on_uncaught_errors()
    return comm


@contextmanager
def _own_signals() -> Iterator[None]:
    """PETSc takes over signals as it starts, and MPICH may take SIGUSR1; give them back."""
    names = [name for name in ("SIGTERM", "SIGUSR1", "SIGPIPE", "SIGHUP") if hasattr(signal, name)]
    handlers = {signal.Signals[name]: signal.getsignal(signal.Signals[name]) for name in names}
    yield
    for number, handler in handlers.items():
        with suppress(ValueError, TypeError):  # only the main thread may
            signal.signal(number, handler)


def _abort_on_uncaught_errors() -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort(getattr(error, "exit_code", 1))

    sys.excepthook = hook
