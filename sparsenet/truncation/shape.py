"""The next set of states: all whose predicted probability is above a threshold.

Depth is -log of a probability. A solved state has at most its own. Any gets its neighbour's,
plus the rise of the queues' profiles: the depth of the likeliest state at each length,
extrapolated. For a product form this predicts the level sets exactly.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import TooManyStatesError
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.explore import LEAST_COST, DepthModel, explore
from sparsenet.generators.states.lattice import Lattice, StateSet
from sparsenet.generators.states.levels import levels_of
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.truncation.profiles import (
    RISE,
    TINY,
    bends,
    depth_of,
    end_of,
    extrapolate,
    growth_in,
    trimmed,
)
from sparsenet.truncation.stage import Job, Stage

_FIRST_SIZE, _MOST_FIRST = 400, 1_000_000
_LONGEST = 10**8
NARROW = 1000
_DOUBT = 3.0  # of a depth that the total predicts
_MISSED = 0.3  # the mass outside a set, as a share of its boundary error
_TRUSTED = 1e-3  # a boundary error under which a solution shows where the mass is not


def first_set(job: Job) -> tuple[StateSet, State]:
    """A small set and its anchor: near the start, unless the mass is known to be elsewhere.

    Collective.
    """
    model, start, tail_estimate = job.model, job.start, job.tail_estimate
    moving = max(int((~job.structure.frozen).sum()), 1)
    radius = 2
    while math.comb(radius + 1 + moving, moving) * model.environment.size <= _FIRST_SIZE:
        radius += 1
    if tail_estimate and tail_estimate.centre and sum(tail_estimate.centre.lengths) > radius:
        depth = 4.0 / max(1, moving - 2)
        heights = [
            _parabola(*law, depth)
            for law in zip(tail_estimate.centre.lengths, tail_estimate.variances, strict=True)
        ]
        with suppress(TooManyStatesError):
            return _around(
                replace(job, most=min(job.most, _MOST_FIRST)), tail_estimate.centre, heights, depth
            )
    # A step must cost less than its rarity, or the search would charge that instead.
    step = LEAST_COST / 2
    flat = np.maximum(irregular_lengths(job), start.lengths)
    heights = [step * np.maximum(np.arange(top + radius + 1) - top, 0) for top in flat]
    try:
        return _around(job, start, heights, step * (radius + 0.5))
    except TooManyStatesError:
        raise TooManyStatesError(f"even the first truncation is over {job.limit}") from None


def _parabola(centre: int, variance: float, depth: float) -> Floats:
    """The depths of a normal law, as far as `depth`."""
    top = centre + math.isqrt(int(2 * depth * variance)) + 1
    if top > _LONGEST:
        raise TooManyStatesError(
            f"a queue holds up to {top:,} customers, past the {_LONGEST:,} that a truncation "
            "can span. Use moments, which needs none"
        )
    return (np.arange(top + 1) - centre) ** 2 / (2 * max(variance, 0.1))


def _around(job: Job, anchor: State, heights: list[Floats], limit: float) -> tuple[StateSet, State]:
    lattice, depth_model = _depth_model(job.model, heights, limit)
    seed = lattice.encode(np.array([anchor.lengths]), anchor.environment)[: job.comm.rank == 0]
    with job.timing("build"):
        found = explore(
            job.model, job.comm, lattice, depth_model, seed, np.zeros(len(seed)), job.most
        )
    return found[0], anchor


def next_set(job: Job, stage: Stage, limit: float) -> tuple[StateSet, Floats]:
    """The states predicted to be no deeper than `limit`, and a guess at their probabilities."""
    with job.timing("build"):
        profiles = [depth_of(level.peak) for level in stage.levels]
        flat = irregular_lengths(job)
        growth = growth_in(len(profiles))
        heights = [
            extrapolate(
                profile,
                limit,
                max(math.ceil(growth * len(profile)) + 2, farthest + 1),
                top,
                bend=bend,
            )
            for profile, farthest, top, bend in zip(
                profiles, stage.chain.farthest, flat, bends(job.model), strict=True
            )
        ]
        depths = _seed_depths(stage, profiles, flat)
        heights = trimmed(heights, profiles, limit) if stage.boundary_error < _TRUSTED else heights
        lattice, depth_model = _depth_model(job.model, heights, limit)
        depth_model = depth_model._replace(
            population=_population(job, stage, heights, profiles, limit)
        )
        seeds = stage.states.keys_in(lattice)
        seeds, depths = seeds[seeds >= 0], depths[seeds >= 0]
        states, depths = explore(job.model, job.comm, lattice, depth_model, seeds, depths, job.most)
        guess, _ = states.carry(stage.states, stage.probability)
        predicted = np.exp(-depths.astype(np.float64)) * (guess == 0)
        # The depths err towards the likely, and the new states hold no more than was missed.
        excess = job.comm.sum(float(predicted.sum())) / max(_MISSED * stage.boundary_error, TINY)
        return states, guess + predicted / max(excess, 1.0)


def _population(
    job: Job, stage: Stage, heights: list[Floats], profiles: list[Floats], limit: float
) -> int:
    """The most customers in all, from the profile of their number. Collective.

    Where they move all at once, each queue is often long, but never together with the others.
    """
    model = job.model
    if not any(event.move for event in model.events) or model.multiplies or may_be_multimodal(job):
        return UNLIMITED
    peak, growth = np.zeros(stage.states.extent.sum() + 1), growth_in(len(profiles))
    for part, lengths, _ in stage.states.chunks():
        np.maximum.at(peak, lengths.sum(axis=1), stage.probability[part])
    profile, deeper = depth_of(job.comm.max(peak)), limit + _DOUBT
    size = math.ceil(growth * len(profile)) + 2
    # What lies deeper than the boundary is starved by it.
    profile = profile[: end_of(profile, max(boundary_depth(stage), profile.min() + RISE)) - 1]
    end = end_of(extrapolate(profile, deeper, size, 0, bend=min(bends(model))), deeper)
    # A queue that is pressing on its boundary shows no rise of the total, but must be free to grow.
    room = sum(
        max(min(end_of(height, limit), math.ceil(growth * len(own))) - len(own), 0)
        for height, own in zip(heights, profiles, strict=True)
    )
    batch = max(sum(event.shift.values()) for event in model.events)
    return max(end, int(profile.argmin()) + room) + max(batch, 0)


def ahead(
    job: Job, states: StateSet, probability: Floats, farthest: Ints, limit: float, *, keep: bool
) -> StateSet:
    """The states no deeper than `limit`, for a distribution that may move by its own width.

    With `keep`, none of the present states is given up.
    """
    with job.timing("build"):
        profiles = [depth_of(level.peak) for level in levels_of(job.model, states, probability)]
        heights = []
        for profile, far in zip(profiles, farthest.tolist(), strict=True):
            low, high = np.flatnonzero(profile <= max(limit, profile.min()))[[0, -1]]
            room = math.ceil((growth_in(len(profiles)) - 1) * (high - low)) + 4
            heights.append(
                extrapolate(profile, limit, max(len(profile) + room, far + 1), 0, low - room)
            )
        lattice, depth_model = _depth_model(job.model, heights, limit)
        seeds, depths = (
            states.keys_in(lattice),
            np.minimum(depth_of(probability), limit - 1e-4 if keep else np.inf),
        )
        return explore(job.model, job.comm, lattice, depth_model, seeds, depths, job.most)[0]


def boundary_depth(stage: Stage) -> float:
    """The typical depth of the boundary, weighted by each state's error. Collective."""
    probability, comm = stage.probability[stage.chain.boundary], stage.states.comm
    flux = probability[:, None] * stage.chain.outflow
    weight = flux @ (stage.boundary_errors / np.maximum(comm.sum(flux.sum(axis=0)), TINY))
    total, deep = comm.sum(np.array([weight.sum(), weight @ depth_of(probability)]))
    return float(deep / max(total, TINY))


def irregular_lengths(job: Job) -> list[int]:
    """For each queue, the length up to which its service may slow down as it fills.

    A second mode can lie there, behind states too rare for the threshold, so none is skipped.
    The same goes for all of a narrow variable under formulas.
    """
    model, lengths = job.model, [0] * len(job.model.queues)
    for j, most in (
        [*model.capacities.items(), *job.conserved.items()] if model.has_formulas else ()
    ):
        lengths[j] = min(most, lengths[j] or most) if most <= NARROW else lengths[j]
    for load in {event.load for event in model.events if event.load}:
        if (np.diff(load.table) < 0).any():
            lengths[load.queue] = max(lengths[load.queue], len(load.table))
    return [min(length, model.capacities.get(j, length)) for j, length in enumerate(lengths)]


def may_be_multimodal(job: Job) -> bool:
    """Whether much of the mass may lie behind rare states."""
    return job.model.has_formulas or any(irregular_lengths(job))


def _depth_model(model: Model, heights: list[Floats], limit: float) -> tuple[Lattice, DepthModel]:
    heights = [h[: model.capacities.get(j, len(h)) + 1] for j, h in enumerate(heights)]
    lattice = Lattice(tuple(len(height) - 1 for height in heights), model.environment.size)
    start = np.cumsum([0, *map(len, heights)])
    return lattice, DepthModel(np.concatenate(heights), start, float(limit))


def _seed_depths(stage: Stage, profiles: list[Floats], flat: list[int]) -> Floats:
    """Depths; along an irregular queue, relative to the likeliest state of the same length."""
    depths = depth_of(stage.probability)
    for j in np.flatnonzero(flat):
        excess = np.where(
            np.arange(len(profiles[j])) <= flat[j], profiles[j] - profiles[j].min(), 0
        )
        for part, lengths, _ in stage.states.chunks():
            depths[part] -= excess[lengths[:, j]]
    return np.maximum(depths, 0)
