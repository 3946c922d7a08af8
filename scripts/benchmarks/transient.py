"""The distribution at one time, beside scipy.sparse.linalg.expm_multiply on the full box.

Each model starts from the likeliest state of its steady state. Its time is the one at which the
box's fastest rate has made `--steps` steps, which keeps the peer to some tens of seconds.
"From the model" chooses and builds its own states; "on the box" gets the peer's matrix. The
distance from the peer is the greater of the two, so it includes the error of the box itself.
"""

import argparse
import time

import numpy as np
from harness import MODELS, apart, boxes, header, row
from scipy.sparse.linalg import expm_multiply
from scipy.stats import gmean

import sparsenet as sn

TOL = 1e-10


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def measure(name: str, steps: float) -> tuple[float, ...]:
    model = sn.load(MODELS / f"{name}.toml")
    caps = boxes()[name]
    box = sn.generator(model, caps)
    steady = sn.stationary(model, tol=1e-3, prove=False)
    likeliest = np.argmax(steady.probability)
    start = sn.State(
        tuple(steady.queue_lengths[likeliest].tolist()), int(steady.environment_index[likeliest])
    )
    is_start = (box.queue_lengths == start.lengths).all(axis=1) & (
        box.environment_index == start.environment
    )
    horizon = steps / -box.matrix.diagonal().min()
    forward = box.matrix.T.tocsr()
    sn.transient(model, horizon / steps, max_queue=3)  # loads the kernels
    sn.transient([[-1, 1], [1, -1]], 1, start=0)

    peer, seconds = timed(expm_multiply, horizon * forward, is_start * 1.0)
    same, on_box = timed(sn.transient, box.matrix, horizon, start=is_start * 1.0, tol=TOL)
    own, from_model = timed(sn.transient, model, horizon, start=start, tol=TOL)
    shape = [
        *np.maximum(*(r.queue_lengths.max(axis=0) + 1 for r in (box, own))),
        model.environment.size,
    ]
    keys = [
        np.ravel_multi_index((*r.queue_lengths.T, r.environment_index), shape) for r in (box, own)
    ]
    gaps = np.bincount(np.concatenate(keys), np.concatenate([peer, -own.probability[0]]))
    distance = max(np.abs(gaps).sum(), np.abs(peer - same.probability[0]).sum()) / 2
    return horizon, own.states, seconds, on_box, from_model, distance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(boxes()))
    parser.add_argument("--steps", type=float, default=300)
    arguments = parser.parse_args()
    ratios = []
    header(
        "model",
        "time",
        "our states",
        "peer s",
        "on the box s",
        "from the model s",
        "peer / box",
        "peer / model",
        "distance",
    )
    for name in arguments.models:
        horizon, states, *seconds, distance = apart(measure, name, arguments.steps)
        ratios.append([seconds[0] / seconds[1], seconds[0] / seconds[2]])
        row(
            name,
            f"{horizon:.3g}",
            f"{states:,}",
            *(f"{x:.1f}" for x in (*seconds, *ratios[-1])),
            f"{distance:.0e}",
        )
    row("geometric mean", *[""] * 5, *(f"{x:.1f}" for x in gmean(ratios)), "")


if __name__ == "__main__":
    main()
