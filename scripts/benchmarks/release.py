"""This checkout beside an earlier release, each solve in a new process, in turns.

The release is taken from git. A case is a model of examples/bench or a matrix file. A box and a
matrix are solved to 1e-10 with no proof, and a model from its file with the default options.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
import venv
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import MODELS, ROOT, boxes, header, matrix_of, row

import sparsenet as sn

TOL = 1e-10
SMALL = ("reflection-tandem", "repair-shop", "modulated-queue")
_BASELINE = "import numba, scipy.sparse.linalg"


def timed(call: Any, *arguments: Any, **options: Any) -> float:
    started = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - started


def work(case: str, form: str) -> None:
    """In either version. Prints the seconds of a second solve, and of one sparse product."""
    options: dict[str, Any] = {"threads": 1}
    if form != "file":
        options |= {"tol": TOL, "prove": False}
    if form == "box":
        options["max_queue"] = boxes()[case]
    matrix = matrix_of(case)[1] if form != "file" else None
    subject = matrix if form == "matrix" else sn.load(MODELS / f"{case}.toml")
    seconds = min(timed(sn.stationary, subject, **options) for _ in range(2))
    x = None if matrix is None else np.ones(matrix.shape[0])
    product = 0.0 if matrix is None else min(timed(matrix.dot, x) for _ in range(20))
    print(json.dumps([seconds, product]))


def unpack(commit: str, tree: Path) -> None:
    """Extracts `commit` into `tree`, and installs its dependencies in `tree/.venv`.

    An earlier release may need packages that this checkout does not.
    """
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    venv.create(tree / ".venv", system_site_packages=True, with_pip=True)
    needs = tomllib.loads((tree / "pyproject.toml").read_text())["project"]["dependencies"]
    python(tree, "-m", "pip", "install", *needs)


def python(tree: Path, *words: Any, **variables: str) -> str:
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"PYTHONPATH": str(tree), **variables}
    interpreter = sys.executable if tree == ROOT else tree / ".venv" / "bin" / "python"
    command = [interpreter, *map(str, words)]
    return subprocess.run(
        command, env=environment, cwd=tree, text=True, check=True, capture_output=True
    ).stdout


def solves(release: Path, cases: list[str], form: str, rounds: int) -> None:
    header(form, "release s", "now s", "ratio", "in sparse products")
    ratios = []
    for case in cases if form == "matrix" else [case for case in cases if case in boxes()]:
        words = (__file__, "--work", Path(case).resolve() if Path(case).is_file() else case, form)
        runs = [[json.loads(python(t, *words)) for t in (release, ROOT)] for _ in range(rounds)]
        (before, _), (now, product) = np.min(runs, axis=0)
        if case in boxes():
            ratios.append(before / now)
        cells = (f"{before:.3g}", f"{now:.3g}", f"{before / now:.2f}")
        row(Path(case).name.split(".")[0], *cells, round(now / product) if product else "")
    row("geometric mean of the models", "", "", f"{statistics.geometric_mean(ratios or [1]):.2f}")


def start(release: Path, rounds: int) -> None:
    """The whole process, with the default options."""
    header("model", "imports s", "release s", "now s", "over imports", "first s", "now", "share")
    for name in SMALL:
        words = ("-m", "sparsenet", "solve", f"examples/{name}.toml")
        first = []
        for tree in (release, ROOT):
            with tempfile.TemporaryDirectory() as empty:
                first.append(timed(python, tree, *words, NUMBA_CACHE_DIR=empty))
        calls = [partial(python, ROOT, "-c", _BASELINE)]
        calls += [partial(python, tree, *words) for tree in (release, ROOT)]
        least = np.min([list(map(timed, calls)) for _ in range(4 * rounds)], axis=0)
        cells = (*least, least[2] / least[0], *first, first[1] / first[0])
        row(name, *(f"{x:.2f}" for x in cells))


def main() -> None:
    forms = ("box", "file", "matrix", "start")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(boxes()))
    parser.add_argument("--tables", nargs="*", default=forms, choices=forms)
    parser.add_argument("--commit", default="5b91e1d")
    parser.add_argument("--rounds", type=int, default=2, help="the fastest counts")
    parser.add_argument("--work", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.work:
        return work(*given.work)
    with tempfile.TemporaryDirectory() as folder:
        unpack(given.commit, Path(folder))
        for form in given.tables:
            if form == "start":
                start(Path(folder), given.rounds)
            else:
                solves(Path(folder), given.cases, form, given.rounds)
            print()


if __name__ == "__main__":
    main()
