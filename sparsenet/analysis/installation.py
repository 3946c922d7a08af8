"""Which engines this installation has, and how to get the rest."""

import subprocess
import sys
from importlib.metadata import version

from sparsenet.core.threads import cores
from sparsenet.results.installation import Engine, Engines

# A broken MPI can end the process that starts it, so each is tried in its own.
_PROBES = {
    "petsc": (
        "from sparsenet.solvers.engines.petsc_comm import MPI, PETSc, PetscComm; PetscComm(); "
        "print('PETSc %d.%d.%d,' % PETSc.Sys.getVersion(), "
        "f'{8 * PETSc.IntType().itemsize}-bit indices,', MPI.get_vendor()[0])",
        "pip install mpi4py petsc petsc4py, or in a checkout scripts/setup petsc",
    ),
    "slepc": (
        "from sparsenet.solvers.engines.slepc import SLEPc; "
        "print('SLEPc %d.%d.%d' % SLEPc.Sys.getVersion())",
        "pip install slepc slepc4py, or in a checkout scripts/setup petsc",
    ),
}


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
