"""Which engines this installation has, and compiling its kernels."""

import subprocess
import sys
import time
from importlib.metadata import version

from sparsenet.core import precompiling
from sparsenet.core.errors import InputError
from sparsenet.core.kernels import cache
from sparsenet.core.parallel import launch
from sparsenet.core.parallel.threads import cores
from sparsenet.results.installation import Engine, Engines, Kernels
from sparsenet.results.provenance import with_provenance

# For each engine, a script that prints its version, and the command that installs it.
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


@with_provenance
def engines() -> Engines:
    """Which engines can be used. SciPy always can; PETSc is for MPI, and SLEPc for its eigenvalues.

    Returns
    -------
    Engines
        Their versions; or for one that is missing, why, and what to run. That is no error.

    Examples
    --------
    >>> [engine.name for engine in sn.engines().engines]
    ['scipy', 'petsc', 'slepc']
    """
    scipy = Engine("scipy", True, f"SciPy {version('scipy')}, Numba {version('numba')}")
    others = [_probe(name, script, remedy) for name, (script, remedy) in _PROBES.items()]
    return Engines((scipy, *others), cores())


@with_provenance
def compile_kernels() -> Kernels:
    """Compile every kernel for this processor, on all its cores, so that no later run has to.

    Returns
    -------
    Kernels
        Where they are kept, and how many were new.

    Raises
    ------
    InputError
        If there is no folder to keep them in.

    Examples
    --------
    >>> found = sn.compile_kernels()
    >>> found.compiled <= found.kernels
    True
    """
    folder = cache.writable_folder()
    if not folder:
        raise InputError(
            f"{cache.folders()[-1]}: cannot be written, so kernels cannot be kept; "
            "set NUMBA_CACHE_DIR to a folder that can"
        )
    started = time.perf_counter()
    kernels = precompiling.listed()
    missing = precompiling.missing()
    if missing:
        with precompiling.workers(cores(), only_first=False) as workers:
            for worker in workers:
                worker.wait()
    if left := precompiling.missing():
        raise InputError(
            f"{folder}: {left} kernels could not be kept; see that the disk has room, or set "
            "NUMBA_CACHE_DIR to another folder"
        )
    return Kernels(str(folder), len(kernels), missing, time.perf_counter() - started)


def _probe(name: str, script: str, remedy: str) -> Engine:
    """Try an engine in a process of its own, since a broken MPI can end the one that starts it."""
    command = [sys.executable, "-P", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, env=launch.unlaunched())
    if not done.returncode:
        return Engine(name, True, done.stdout.strip())
    cause = (done.stderr.strip().splitlines() or ["it did not start"])[-1]
    return Engine(name, False, cause.partition("Error: ")[2] or cause, remedy)
