"""The list of kernels, and their cache under other processors, damage and races."""

import errno
import pkgutil
import subprocess
from importlib import import_module

import pytest
from support.commands import _launch, answer, python, refusal

import sparsenet as sn
from sparsenet.core import precompiling
from sparsenet.core.kernels import cache, signatures
from sparsenet.core.kernels.ingredients import ingredients, source_digest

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


def test_with_no_locks_a_killed_process_does_not_keep_others_waiting(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "no locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("it waits for the lock"))
    monkeypatch.setattr(cache, "writable_folder", lambda: tmp_path)
    killed = cache._Cache(lambda: 1, {})
    later = cache._Cache(killed.function, {})
    with killed.claims, later.claims:
        assert killed.load_overload((), None) is later.load_overload((), None) is None


@pytest.mark.parametrize("home", [None, "absent", "~"])
def test_a_read_only_installation_with_no_home_makes_no_folder(tmp_path, monkeypatch, home):
    (tmp_path / "installation").touch()  # nothing can be made within a file, even by root
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "installation")
    monkeypatch.setattr(cache, "folders", cache.folders.__wrapped__)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    for name in ("HOME", "XDG_CACHE_HOME", "SPARSENET_CACHE"):
        monkeypatch.delenv(name, raising=False)
    if home:
        monkeypatch.setenv("HOME", home if home == "~" else str(tmp_path / home))
    assert cache.writable_folder.__wrapped__() is None
    assert [path.name for path in tmp_path.iterdir()] == ["installation"]
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache.writable_folder.__wrapped__().is_relative_to(tmp_path / ".cache" / "sparsenet")


@pytest.mark.parametrize(
    ("kernel", "module"),
    [
        ("solvers.stencil.kernels:sweep", "core.kernels.lanes"),
        ("solvers.stencil.kernels:sweep", "core.sparse.stencils.stencil"),
        ("solvers.elimination.frontal:_extend_add", "solvers.elimination.extended"),
    ],
)
def test_a_kernel_depends_on_the_steps_from_other_files(kernel, module):
    used = ingredients(pkgutil.resolve_name(f"sparsenet.{kernel}").py_func, {})
    assert source_digest(f"sparsenet.{module}") in used


def test_no_ingredient_differs_between_processes():
    script = """
from sparsenet.core import precompiling
for line in precompiling.listed()[::-1]:
    kernel, types = precompiling.kernel_of(line)
    print(kernel._cache.names(types)[1])
"""
    here = map(precompiling.kernel_of, precompiling.listed()[::-1])
    files = [kernel._cache.names(types)[1] for kernel, types in here]
    assert python("-c", script).stdout.split() == files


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
