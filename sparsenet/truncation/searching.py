"""Truncating a model written as events, of which nothing is known beforehand.

A finite one is solved whole. Otherwise boxes grow; once the chain shows itself to be irreducible,
a set shaped to the distribution takes over. Either answer must stand a look past its boundary.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.compiled import Ints
from sparsenet.core.errors import TooManyStatesError, UnstableError
from sparsenet.core.options import option
from sparsenet.generators.states.assemble import assemble
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.solvers.functionals.hitting import hitting
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.truncation import boxes, probes, shaped
from sparsenet.truncation.boundary import SAFETY
from sparsenet.truncation.divergence import DivergenceMonitor
from sparsenet.truncation.shape import NARROW
from sparsenet.truncation.stage import Job, Stage

_WHOLE = 5_000_000  # states; a finite model with more is truncated, if a variable is wide


def grow(job: Job, tol: float) -> tuple[Stage, float]:
    """The last stage and its truncation error. Collective."""
    ceiling = boxes.ceilings(job, {})
    wide = np.flatnonzero(ceiling > NARROW).tolist()
    if (ceiling < UNLIMITED).all():
        with suppress(TooManyStatesError):
            small = replace(job, most=min(job.most, _WHOLE)) if wide else job
            chain = job.assemble(boxes.box_states(small, ceiling))
            return job.solve(chain, job.classify(chain), tol, None), 0.0
    if not wide:
        raise TooManyStatesError(
            f"the model has more than {job.limit}; use {option('max_queue')} or more ranks"
        )
    near = np.array(job.start.lengths) + min(max(int(2000 ** (1 / len(wide))), 2), 16)
    caps = np.where(ceiling > NARROW, np.minimum(near, ceiling), ceiling)
    monitor, last, may_shape = DivergenceMonitor(job, tol), None, len(wide) > 1
    while True:
        stage, classes = _box(job, caps, tol, last, monitor)
        if not (free := (stage.chain.farthest > caps) & (caps < ceiling)).any():
            return stage, 0.0
        error = _error(job, stage, classes, last)
        is_irreducible = classes.count() == 1 and not job.comm.max(int((classes.label < 0).any()))
        del classes
        if is_irreducible and may_shape and (last or stage.states.size > 500):
            (stage, error), may_shape = shaped.grow(job, tol), False
        wanted = np.where(free, np.ceil(boxes.growth(int(free.sum())) * caps), caps).astype(
            np.int64
        )
        if error > tol / 2:
            monitor.add(stage, error)
            wanted = np.maximum(wanted, stage.chain.farthest)
        elif needed := _beyond(job, stage, wide, ceiling):
            wanted = np.maximum(caps, stage.states.extent)
            wanted[list(needed)] = [length + 16 + length // 4 for length in needed.values()]
        else:
            return stage, error
        caps, last = np.minimum(wanted, ceiling), stage


def _box(
    job: Job, caps: Ints, tol: float, last: Stage | None, monitor: DivergenceMonitor
) -> tuple[Stage, Classified]:
    """A jump out of the box goes as far as it can towards the bulk."""
    try:
        states = boxes.box_states(job, caps, drops=False)
    except TooManyStatesError:
        raise monitor.failure() from None
    anchor = last.mode if last and (np.array(last.mode.lengths) <= caps).all() else job.start
    chain = job.assemble(states, anchor)
    classes = job.classify(chain)
    return job.solve(chain, classes, tol / 4, None), classes


def _error(job: Job, stage: Stage, classes: Classified, last: Stage | None) -> float:
    """The chance of leaving the box before a closed class is reached, and their own error."""
    chain, comm, error = stage.chain, job.comm, 0.0
    is_closed = classes.label != TRANSIENT
    if comm.max(int(is_closed[chain.boundary].any())):
        error = (stage.distance(last) if last else 1.0) + SAFETY * stage.boundary_error
        if classes.count() == 1:
            return error
    if comm.max(int((~is_closed[chain.boundary]).any())):
        cut = assemble(job.model, chain.states, None, absorbing=True)
        start = 1.0 * (cut.rates.numbers == chain.states.number_of(job.start))
        error += hitting(cut.rates, is_closed, start, 1e-3, "auto", cut.escape()).escape
    return error


def _beyond(job: Job, stage: Stage, wide: list[int], ceiling: Ints) -> dict[int, int]:
    if not stage.boundary_error:
        return {}
    points = probes.sample(stage.states, stage.probability)[0]
    needed = probes.far_side(job.model, stage.states, points, wide, ceiling)
    for j, length in needed.items():
        far = np.where(np.arange(points.shape[1]) == j, length, points)
        if ceiling[j] == UNLIMITED and probes.runs_off(job.model, far, j):
            raise UnstableError(
                f"{job.model.queues[j]!r} drifts upward from about {length:,} on, so there is no "
                "stationary distribution, however long it stays below. Give it a max; "
                f"{option('max_queue')} solves a finite box all the same"
            )
    return needed
