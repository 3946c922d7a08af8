"""Which engines this installation has, and how to get the rest."""

import subprocess
import sys
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from sparsenet.core.threads import cores
from sparsenet.results import Result, plain

# A broken MPI can end the process that starts it, so each is tried in its own.
_PROBES = {
    "petsc": (
        "from sparsenet.solvers.petsc_comm import MPI, PETSc, PetscComm; PetscComm(); "
        "print('PETSc %d.%d.%d,' % PETSc.Sys.getVersion(), "
        "f'{8 * PETSc.IntType().itemsize}-bit indices,', MPI.get_vendor()[0])",
        "pip install mpi4py petsc petsc4py, or in a checkout scripts/setup petsc",
    ),
    "slepc": (
        "from sparsenet.solvers.slepc import SLEPc; "
        "print('SLEPc %d.%d.%d' % SLEPc.Sys.getVersion())",
        "pip install slepc slepc4py, or in a checkout scripts/setup petsc",
    ),
}


@dataclass(frozen=True)
class Engine:
    """`detail` has its versions, or why it cannot be used; then `remedy` says what to run."""

    name: str
    present: bool
    detail: str
    remedy: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Engines(Result):
    engines: tuple[Engine, ...]
    cores: int

    def records(self) -> list[dict[str, Any]]:
        return plain(self.engines)


def engines() -> Engines:
    """SciPy is always there. PETSc is for MPI, and SLEPc for its eigenvalues."""
    own = Engine("scipy", True, f"SciPy {version('scipy')}, Numba {version('numba')}")
    return Engines((own, *(_probe(name, *how) for name, how in _PROBES.items())), cores())


def _probe(name: str, script: str, remedy: str) -> Engine:
    done = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    if not done.returncode:
        return Engine(name, True, done.stdout.strip())
    cause = (done.stderr.strip().splitlines() or ["it did not start"])[-1]
    return Engine(name, False, cause.partition("Error: ")[2] or cause, remedy)
