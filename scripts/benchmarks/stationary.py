"""Build and solve the million-state boxes to 1e-10 on both engines, beside a peer.

A peer is a Python program run as `PEER RATES.npz OUT.npy`. It reads the rates off the diagonal,
saves its distribution, and prints its own time as `12.3 s`.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from harness import MODELS, ROOT, apart, boxes, header, row

import sparsenet as sn
from sparsenet import options, steady
from sparsenet.truncation.boxes import grow_box

TOL = 1e-10
BASELINE = ROOT.parent / "shared" / "sketch" / "multilevel.py"


def ours(name: str, engine: str, folder: Path) -> dict[str, float]:
    """Seconds for the box alone, after a small one has loaded the kernels."""
    model = sn.load(MODELS / f"{name}.toml")
    for caps in (8, boxes()[name]):
        job = steady.prepare(model, None, None, "auto" if caps != 8 else "multilevel", engine)
        stage, _ = grow_box(job, options.caps(model, caps, job.start), TOL)
    np.save(folder / f"{engine}.npy", stage.probability)
    sp.save_npz(folder / "rates.npz", sp.csr_matrix(_narrow(stage.chain.rates)), compressed=False)
    return {"states": stage.states.size, **job.seconds}


def _narrow(rates):
    """With 32-bit indices, as a peer would have built them."""
    matrix = rates.to_scipy()
    return matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)


def theirs(peer: Path, folder: Path) -> float:
    command = [sys.executable, peer, folder / "rates.npz", folder / "peer.npy"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(re.findall(r"([\d.]+) s\b", printed)[0])


def compare(name: str, peer: Path | None) -> None:
    with tempfile.TemporaryDirectory() as path:
        folder = Path(path)
        runs = {engine: apart(ours, name, engine, folder) for engine in ("scipy", "petsc")}
        seconds = theirs(peer, folder) if peer else np.nan
        other = np.load(folder / ("peer.npy" if peer else "scipy.npy"))
        for engine, run in runs.items():
            distance = np.abs(np.load(folder / f"{engine}.npy") - other).sum() / 2
            times = (f"{x:.2f}" for x in (run["build"], run["solve"], seconds))
            ratios = f"{run['build'] / run['solve']:.2f}", f"{seconds / run['solve']:.2f}"
            row(name, f"{run['states']:,}", engine, *times, *ratios, f"{distance:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(boxes()))
    parser.add_argument("--peer", type=Path, default=BASELINE if BASELINE.exists() else None)
    arguments = parser.parse_args()
    times = ("build s", "solve s", "peer s", "build / solve", "peer / solve")
    header("model", "states", "engine", *times, "distance")
    for name in arguments.models:
        compare(name, arguments.peer)


if __name__ == "__main__":
    main()
