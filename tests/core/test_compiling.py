"""The list of kernels, and their cache under other processors, damage and races."""

import pkgutil
import subprocess
from importlib import import_module

import pytest
from support.commands import _launch, answer, python, refusal

import sparsenet as sn
from sparsenet.core import precompiling
from sparsenet.core.kernels import cache, signatures

# Prints a sum, and whether this process had to compile the kernel that makes it.
PROBE = """
import numpy as np
from sparsenet.core.sparse.row_kernels import row_sums
row_sums(np.array([0, 2], np.uint32), np.array([1.0, 2.0]), sums := np.empty(1))
print(sums[0], len(row_sums.stats.cache_misses))
"""


def probe(folder, **variables):
    done = python("-c", PROBE, NUMBA_CACHE_DIR=str(folder), **variables)
    assert done.stdout.startswith("3.0 "), done.stderr
    return int(done.stdout.split()[1])


def kernels():
    for found in pkgutil.walk_packages(sn.__path__, "sparsenet."):
        if not any(word in found.name for word in ("__main__", "petsc", "slepc")):
            values = vars(import_module(found.name)).values()
            yield from (k for k in values if isinstance(k, cache.Kernel))


def test_every_kernel_is_listed_or_called_by_one():
    """If this fails, run scripts/signatures."""
    every, lines = set(kernels()), precompiling.listed()
    listed = {precompiling.kernel_of(line)[0] for line in lines}
    moves = import_module("sparsenet.generators.states.moves")
    functions = [k.py_func for k in (*every, moves.enter, moves.fill_loads, moves.jump)]
    called = {name for function in functions for name in function.__code__.co_names}
    assert [k.__name__ for k in every - listed if k.__name__ not in called] == []
    for line in lines:
        kernel, types = precompiling.kernel_of(line)
        assert signatures.line_of(kernel.py_func, types) == line
        assert len(types) == kernel.py_func.__code__.co_argcount


def test_after_compile_a_solve_compiles_nothing():
    found = answer("compile")
    assert found["folder"] == str(cache.writable_folder())
    script = (
        "import sparsenet as sn, numba.core.event as event\n"
        "with event.install_recorder('numba:compile') as compiled:\n"
        "    sn.stationary(sn.example('fast-link'))\n"
        "    sn.transient(sn.example('retrial'), 1.0)\n"
        "print([e.data['dispatcher'].__name__ for _, e in compiled.buffer])"
    )
    assert python("-c", script).stdout.strip() == "[]"


def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    options = _launch(["-c", PROBE], NUMBA_CACHE_DIR=str(tmp_path))
    outputs = [one.communicate()[0] for one in [subprocess.Popen(**options) for _ in range(3)]]
    assert sorted(outputs) == ["3.0 0\n", "3.0 0\n", "3.0 1\n"]


def test_another_processor_has_its_own_kernels_and_damage_is_mended(tmp_path):
    other = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert [probe(tmp_path), probe(tmp_path, **other), probe(tmp_path)] == [1, 1, 0]
    files = list(tmp_path.rglob("*.kernel"))
    assert len({file.parent for file in files}) == 2
    for file in files:
        file.write_bytes(file.read_bytes()[:-99])
    assert [probe(tmp_path), probe(tmp_path)] == [1, 0]


def test_with_no_folder_to_write_kernels_are_compiled_each_time(tmp_path):
    (tmp_path / "file").touch()
    assert probe(tmp_path / "file") == 1
    assert "NUMBA_CACHE_DIR" in refusal("compile", NUMBA_CACHE_DIR=str(tmp_path / "file"))


@pytest.mark.parametrize("module", ["core.kernels.lanes", "core.sparse.stencils.stencil"])
def test_a_kernel_depends_on_the_steps_from_other_files(module):
    sweep = import_module("sparsenet.solvers.stencil.kernels").sweep.py_func
    assert cache._source_of(f"sparsenet.{module}") in set(cache._sources(sweep))


def test_a_small_solve_imports_nothing_that_only_large_ones_need():
    script = (
        "import sparsenet as sn, sys; sn.stationary(sn.example('reflection-tandem'))\n"
        "print(*sys.modules)"
    )
    ours = ("io.formats", "solvers.multilevel.cycle", "solvers.elimination.frontal")
    unneeded = {f"sparsenet.{name}" for name in ours}
    loaded = set(python("-c", script).stdout.split())
    assert "sparsenet.solvers.gth" in loaded
    assert not loaded & unneeded
