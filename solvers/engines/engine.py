"""Choosing the engine, and the few things that the two do differently."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

from sparsenet.core.errors import EngineError, InputError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.options import option
from sparsenet.core.parallel import mpi_job
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.core.parallel.launch import OWN_WORK, launched_ranks, may_have_peers
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.engines import arnoldi, krylov

ENGINES = ("auto", "scipy", "petsc")


def select(engine: str) -> Comm:
    """The ranks to work on. `auto` is PETSc under an MPI launcher, unless one rank lacks it."""
    if engine not in ENGINES:
        raise InputError(
            f"{option('engine')}: {engine!r} is not known; use one of {', '.join(ENGINES)}"
        )
    if engine == "auto" and launched_ranks():
        is_installed = find_spec("mpi4py") and find_spec("petsc4py")
        engine = "petsc" if is_installed or may_have_peers() else "scipy"
    return _world() if engine == "petsc" else SERIAL


def set_petsc_options(options: Sequence[str]) -> None:
    """Add words such as `-ksp_type gmres` to PETSc's options."""
    _world()
    from sparsenet.solvers.engines.petsc_comm import PETSc

    PETSc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in options))


def generator(rates: RowBlock) -> Any:
    """Q in the engine's own type: a SciPy CSR array, or a PETSc Mat. Collective."""
    return _petsc().generator(rates) if rates.comm.engine == "petsc" else rates.generator()


def wants_ksp(comm: Comm) -> bool:
    """Whether the user chose a Krylov method or a preconditioner in PETSc's options."""
    return comm.engine == "petsc" and _petsc().has_ksp_options()


def dominant_vector(comm: Comm, rows: Any, tol: float) -> tuple[Floats, str]:
    """The magnitudes of the eigenvector of the rightmost eigenvalue, and the name of the method.
    `rows` are this rank's, in CSR form. Collective."""
    if comm.engine != "petsc":
        return arnoldi.dominant_vector(rows, tol), "arpack"
    return _slepc().dominant_vector(comm, rows, tol)


def eigenpairs(
    library: str, problem: arnoldi.Eigenproblem, *options: Any
) -> tuple[Array, Array, str]:
    """What `arnoldi.eigenpairs` returns, and the name of the method. SLEPc is used if the `library`
    is "petsc", except for a complex problem, which one rank holds."""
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
def _world() -> Comm:
    """All the ranks of the MPI job, with PETSc started. Raises EngineError if that fails."""
    try:
        mpi_job.join()
        from sparsenet.solvers.engines.petsc_comm import PetscComm
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter with no MPI library
        reason = (
            "running under MPI needs" if launched_ranks() else f"{option('engine', 'petsc')} needs"
        )
        advice = f". {OWN_WORK}" if launched_ranks() else ""
        raise EngineError(
            f"{reason} mpi4py and petsc4py ({str(error).splitlines()[0]}); install them with "
            "'pip install mpi4py petsc petsc4py', or in a checkout with 'scripts/setup petsc'"
            f"{advice}"
        ) from None
    comm = PetscComm()
    if comm.size < launched_ranks():
        raise EngineError(
            f"the launcher started {launched_ranks()} ranks but MPI sees {comm.size}; use the "
            "mpiexec of the MPI library that mpi4py and PETSc were built with, or the option of "
            f"srun that suits it, such as --mpi=pmi2 or --mpi=pmix. {OWN_WORK}"
        )
    return comm
