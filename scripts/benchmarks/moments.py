"""The means and the first-order abscissa of a ring with independent links, on both engines.

The peer is scipy.sparse.linalg.eigs on the same matrix. It gets the matrix for nothing, and gives
no bracket. With equal nodes, the vector of ones that we start from already has the ring's
symmetry, so the ring is also run with unequal service rates.
"""

import argparse
import time

import numpy as np
from harness import ROOT, apart, header, row
from scipy.sparse.linalg import eigs

import sparsenet as sn
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.polynomials import Basis

TOL = 1e-8


def ring(nodes: int, equal: bool) -> sn.Model:
    document = sn.load(ROOT / "examples" / "ring.toml", nodes=nodes).document
    service = 3 if equal else np.random.default_rng(0).uniform(2, 4, nodes).tolist()
    return sn.from_dict({**document, "graph": {**document["graph"], "service": service}})


def ours(nodes: int, equal: bool, engine: str) -> tuple[float, float, float, float, float]:
    """Whole calls, building included, after a smaller ring has loaded the kernels."""
    for model in (ring(9, equal), ring(nodes, equal)):
        started = time.perf_counter()
        mean = sn.moments(model, order=1, engine=engine).mean("n1")
        between = time.perf_counter()
        (first,) = sn.stability(model, order=1, tol=TOL, engine=engine).orders
    seconds = (between - started, time.perf_counter() - between)
    return mean, first.abscissa, first.upper - first.lower, *seconds


def theirs(nodes: int, equal: bool) -> tuple[float, float]:
    backward = affine.equations(ring(nodes, equal), SERIAL, Basis(nodes, 1)).backward
    matrix = backward.restrict(np.arange(backward.size) % (nodes + 1) > 0).transpose().to_scipy()
    started = time.perf_counter()
    value = eigs(matrix, 1, which="LR", tol=TOL, return_eigenvectors=False)[0].real
    return value, time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=16)
    nodes = parser.parse_args().nodes
    print(f"{nodes * 2**nodes:,} rows\n")
    times = ("means s", "abscissa s", "eigs s", "eigs / abscissa")
    header("nodes", "engine", "mean", "abscissa", "bracket", "from eigs", *times)
    for equal in (True, False):
        value, peer = apart(theirs, nodes, equal)
        for engine in ("scipy", "petsc"):
            mean, abscissa, width, *seconds = apart(ours, nodes, equal, engine)
            found = (
                f"{mean:.9f}",
                f"{abscissa:.9f}",
                f"{width:.0e}",
                f"{abs(abscissa - value):.0e}",
            )
            timed = (f"{x:.1f}" for x in (*seconds, peer, peer / seconds[1]))
            row("equal" if equal else "unequal", engine, *found, *timed)


if __name__ == "__main__":
    main()
