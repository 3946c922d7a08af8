"""The package runs away from the checkout. Its dependencies come from this environment."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

from sparsenet.core.kernels import cache

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]
SCRIPT = """
import os, sys, sparsenet as sn, sparsenet.generators.model as a, sparsenet.solvers.gth as b
assert all(module.__file__.startswith(sys.argv[1]) for module in (sn, a, b))
assert os.path.exists(f"{sn.__path__[0]}/py.typed")
print(round(sn.stationary(sn.example("modulated-queue"), max_queue=40).mean("jobs"), 3))
assert not {"mpi4py", "petsc4py"} & set(sys.modules)
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_package_runs(tmp_path, route):
    source, site = tmp_path / "source", tmp_path / "site"
    skipped = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
    shutil.copytree(ROOT, source, symlinks=True, ignore=skipped)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
        package = next(tmp_path.glob("*.whl"))
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
            run("git", *words, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--target", site, package)
    assert {p.name.split("-")[0] for p in site.iterdir()} == {"bin", "sparsenet"}
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert run(site / "bin" / "sparsenet", "--version", **away).startswith("sparsenet ")
    if route == "wheel":
        compiled = cache.writable_folder()  # to spare compiling them once more
        shutil.copytree(
            compiled,
            site / "sparsenet" / "__pycache__" / compiled.name,
            ignore=shutil.ignore_patterns("*.lock", "*.part"),
        )
        assert run(sys.executable, "-c", SCRIPT, site, **away) == "10.294\n"
