"""The truncation error, estimated from the transitions that leave the set.

A misplaced customer distorts the distribution until the chain has made up for it. So

    error = SAFETY * (the rate of misplacing customers) * (the time to make up for one),

and for that time we take the longest mean stay on the lesser side of any cut. Without the safety
factor this is exact for M/M/1. Comparing two truncations corrects the factor; see `trend`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.generators.statistics.levels import Levels
from sparsenet.queries.long_run.truncated import closed_classes
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.solvers import acceptance
from sparsenet.truncation import constants as const
from sparsenet.truncation.space import StateSpace


@dataclass(frozen=True, eq=False)
class ExitEstimate:
    """The `error` in total variation, before any calibration, and what it was made from.

    misplaced: for each exit, its flux times the most customers that it puts wrong in a queue.
    time:      how long a misplaced customer is missed.
    overrun:   how many more a stay in a slow phase would add beyond the set, on average.
    """

    misplaced: Floats
    time: float
    error: float
    overrun: float

    @classmethod
    def of(cls, space: StateSpace, stage: Stage, flux: Floats, stay: float) -> ExitEstimate:
        """From each exit's `flux`, and the longest `stay` that is known. Collective."""
        exits = stage.chain.exits
        comm = space.comm
        lengths = stage.states.lattice.decode(exits.landing)[0]
        steps = np.abs(exits.lengths.T - lengths.T, order="C").max(axis=0, initial=1)
        loads = [event.load for event in space.model.events if event.load]
        # With a server each, customers make up for their errors side by side.
        is_parallel = loads and all(load.is_linear for load in loads)
        misplaced = flux * (1 + np.log(steps) if is_parallel else steps)
        total = comm.sum(float(misplaced.sum()))
        closed = closed_classes.leaking(stage, misplaced)
        excursion = max(_excursions(stage, closed, misplaced))
        time = max(stay, excursion) or _slowest(stage)
        phases = list(_phases(space, stage, misplaced))
        overrun = time * max(float(f @ (f / mass)) for f, mass, _ in phases) / (total or 1.0)
        if excursion and not space.model.has_formulas:
            # A phase of the environment matters for its whole stay only if it crowds the boundary.
            flux, mass, crowd = phases[0]
            share = flux @ np.minimum(const.CROWDED * stage.states.extent.max() * crowd / mass, 1)
            time = max(excursion, time * share / (total or 1.0))
        error = const.SAFETY * total * time + closed_classes.passing_mass(space, stage, closed)
        return cls(misplaced, time, error, overrun)


def missed_time(space: StateSpace, stage: Stage) -> float:
    """How long a customer whom the stage misplaces is missed; 0 if it has no exit. Collective."""
    if stage.chain.is_closed:
        return 0.0
    stay = 0.0
    if stage.classes.is_irreducible():
        known = stage.solution.longest_stay
        stay = known or acceptance.longest_stay(stage.balance, stage.probability)
    exits = stage.chain.exits
    return ExitEstimate.of(space, stage, exits.rate * stage.probability[exits.source], stay).time


def _excursions(stage: Stage, closed: list[Mask], misplaced: Floats) -> Iterator[float]:
    """The longest stay along each queue. Several `closed` classes are taken one at a time, since
    no stay in one of them ends."""
    source = stage.chain.exits.source
    parts = [
        (stage.weighted(stage.probability * own).levels, misplaced[own[source]]) for own in closed
    ]
    for levels, flux in parts or [(stage.levels, misplaced)]:
        redirected = stage.states.comm.sum(float(flux.sum()))
        yield from (_excursion(level, redirected) for level in levels)


def _excursion(level: Levels, redirected: float) -> float:
    """The greatest, over the lengths n, of min(P(N > n), P(N <= n)) over the flux from above n to
    below. A redirected exit may end a stay too."""
    above = np.cumsum(level.marginal[::-1])[::-1][1:]
    below = np.cumsum(level.marginal)[:-1]
    flux = level.descent[1:] + redirected
    return float((np.minimum(above, below)[flux > 0] / flux[flux > 0]).max(initial=0))


def _slowest(stage: Stage) -> float:
    """The time of the rarest exit, for when there is nothing to measure, as in a single state."""
    return 1 / stage.states.comm.min(float(stage.chain.exits.rate.min(initial=np.inf)))


def _phases(
    space: StateSpace, stage: Stage, misplaced: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """The misplaced flux, the mass, and the mass at the exits: by the value of the environment, and
    then by that of each narrow queue."""
    states = stage.states
    source = stage.chain.exits.source
    lengths, environment = states.lattice.decode(states.keys[source])
    narrow = ((lengths[:, j], stage.levels[j].marginal) for j in np.flatnonzero(space.is_narrow))
    for own, mass in ((environment, stage.environment_law), *narrow):
        sums = [np.bincount(own, w, len(mass)) for w in (misplaced, stage.probability[source])]
        flux, crowd = space.comm.sum(np.array(sums, float))
        yield flux, np.maximum(mass, 1e-300), crowd
