"""Stationary solves on one core beside the peers, each in its own process under a time limit.

A case is a model of examples/bench or a matrix file. PyAMG, stormpy and LINE take part if they
are installed: pip install pyamg stormpy line-solver.
"""

import argparse
import math
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from harness import MODELS, apart, boxes, header, matrix_of, peak_bytes, row, warm_up
from peers import PEERS

import sparsenet as sn

TOL = 1e-10
REFERENCE_TOL = 1e-13
PEER_TOL = 1e-9  # a peer cannot aim at an error, so it is given some room
_SETUP_SECONDS = 120
_MOST_BYTES = 18 * 2**30


def prepare(case: str, folder: Path) -> int:
    matrix = matrix_of(case)[1]
    sp.save_npz(folder / "q.npz", matrix, compressed=False)
    np.save(
        folder / "reference.npy", sn.stationary(matrix, tol=REFERENCE_TOL, prove=False).probability
    )
    return matrix.nnz // matrix.shape[0]


def _ours(generator: Any) -> Any:
    warm_up(1)
    return lambda: sn.stationary(generator, tol=TOL, threads=1, prove=False).probability


def _child(solver: str, folder: Path, pipe: Any) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        solve = PEERS.get(solver, _ours)(sp.load_npz(folder / "q.npz"))
        pipe.send(None)
        started = time.perf_counter()
        x = solve()
        seconds = time.perf_counter() - started
        peak = peak_bytes()
        pipe.send(
            (seconds, peak, np.abs(x / x.sum() - np.load(folder / "reference.npy")).sum() / 2)
        )
    except Exception as error:
        pipe.send("not installed" if isinstance(error, ImportError) else type(error).__name__)


def measure(solver: str, folder: Path, limit: float) -> tuple[float, str]:
    """The seconds, infinite if there is no right answer in time; and a cell of the table."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (child := context.Process(target=_child, args=(solver, folder, theirs))).start()
    theirs.close()
    try:
        found = ours.recv() if ours.poll(_SETUP_SECONDS) else "slow set-up"
        found = found or (ours.recv() if ours.poll(limit) else f"over {limit:.3g} s")
    except EOFError:
        found = "crashed"
    child.kill()
    child.join()
    if isinstance(found, str):
        return math.inf, found
    seconds, peak, error = found
    if not error <= (PEER_TOL if solver in PEERS else TOL):
        return math.inf, f"error {error:.0e}"
    return seconds, f"{seconds:.3g} s, {peak / 1e9:.2f} GB, {error:.0e}"


def from_model(name: str, on_box: bool) -> tuple[float, int]:
    """Built and solved: on the peers' box with no proof, or else with the defaults."""
    warm_up(1)
    options = {"max_queue": boxes()[name], "tol": TOL, "prove": False} if on_box else {}
    started = time.perf_counter()
    states = sn.stationary(sn.load(MODELS / f"{name}.toml"), threads=1, **options).states
    return time.perf_counter() - started, states


def compare(case: str, peers: list[str], limit: float, patience: float) -> list[float]:
    """Prints a row; returns the best peer's time over ours, from each of the three starts."""
    with tempfile.TemporaryDirectory() as path:
        density = apart(prepare, case, Path(path))
        run = partial(measure, folder=Path(path))
        seconds, own = run("sparsenet", limit=limit)
        best = math.inf
        cells = {}
        # The likely winner goes first, which shortens the wait for the rest.
        for peer in sorted(peers, key=lambda peer: peer != ("splu" if density < 7 else "bicgstab")):
            found, cells[peer] = run(peer, limit=min(limit, max(patience * best, 5)))
            best = min(best, found)
    if set(cells.values()) == {"not installed"}:
        raise SystemExit(f"there is no peer to compare with; install {' or '.join(peers)}")
    ratios = [min(best, limit) / seconds]
    sign = "> " * (best > limit)
    whole = []
    for on_box in (True, False) * (case in boxes()):
        seconds, states = apart(from_model, case, on_box)
        ratios.append(min(best, limit) / seconds)
        size = "" if on_box else f", {states:,} states"
        whole += [f"{seconds:.3g} s{size}", f"{sign}{ratios[-1]:.1f}"]
    row(
        Path(case).name.split(".")[0], own, *map(cells.get, peers), f"{sign}{ratios[0]:.1f}", *whole
    )
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*boxes(), "closed-loop"])
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--limit", type=float, default=120, help="seconds for any solver")
    parser.add_argument("--patience", type=float, default=3, help="times the best peer so far")
    given = parser.parse_args()
    header(
        "case", "sparsenet", *given.peers, "ratio", "on the box", "ratio", "from the file", "ratio"
    )
    found = [compare(case, given.peers, given.limit, given.patience) for case in given.cases]
    if models := [ratios for ratios in found if len(ratios) == 3]:
        means = (f"{statistics.geometric_mean(own):.1f}" for own in zip(*models, strict=True))
        print(f"\nGeometric means of the ratios over {len(models)} models: {', '.join(means)}.")


if __name__ == "__main__":
    main()
