"""The chance that a path ever reaches a target from far out, bounded by supermartingales."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula
from sparsenet.generators.expressions.program import evaluate
from sparsenet.proofs.far_out.boxes import Box
from sparsenet.proofs.far_out.geometric import Geometric, geometric
from sparsenet.proofs.far_out.powers import Power, power
from sparsenet.proofs.far_out.steps import FarWalk
from sparsenet.proofs.walk import Walk

# The clip of so many other queues: up to it, a geometric function may depend on their lengths.
_CLIPS = {1: 16, 2: 5, 3: 2, 4: 1, 5: 1}


@dataclass(frozen=True, eq=False)
class ReturnBound:
    """A supermartingale for each part of the `target`. Their sum bounds the chance of any part."""

    target: Formula
    parts: Sequence[Geometric | Power]

    @property
    def lifetime(self) -> float:
        """The scale of the time that a path takes to come back, if it does."""
        return max(part.lifetime for part in self.parts)

    def chance(self, lengths: Ints, environment: Ints) -> Floats:
        """An upper bound on the chance of ever reaching the target, from each of these states."""
        total = sum(part.at(lengths, environment) for part in self.parts)
        is_target = evaluate([self.target], np.column_stack([lengths, environment]))[0] != 0
        return np.where(is_target, 1.0, np.minimum(total, 1.0))


def return_bound(walk: Walk, box: Box, target: Formula) -> ReturnBound | None:
    """A bound for the states of a walk within a closed box; None if none is found."""
    parts = _for_parts(walk, box, target)
    return ReturnBound(target, parts) if parts else None


def _for_parts(walk: Walk, box: Box, target: Formula) -> list[Geometric | Power] | None:
    """One function for the target; or for "A or B", those for A and those for B."""
    if not box.may_meet(target):
        return []
    for far in _choices(walk, box, target):
        if found := geometric(far, box) or power(far, box):
            return [found]
    if not (isinstance(target, tuple) and target[0] == "logical_or"):
        return None
    first = _for_parts(walk, box, target[1])
    second = None if first is None else _for_parts(walk, box, target[2])
    return None if first is None or second is None else first + second


def _choices(walk: Walk, box: Box, target: Formula) -> Iterator[FarWalk]:
    """The ways to weigh the queues: all that are unbounded, and then each beside the others'
    clipped lengths, which serves where a stable queue feeds one that runs off."""
    ranges = [box.ranges[j] for j in walk.wide]
    unbounded = [i for i, (_, high) in enumerate(ranges) if high == math.inf]
    if len(unbounded) > 1:
        yield FarWalk(walk, target, ranges, unbounded)
    for i in unbounded:
        yield FarWalk(walk, target, ranges, [i])
    for i in unbounded:
        others = [k for k, (low, high) in enumerate(ranges) if k != i and low < high]
        if len(others) in _CLIPS:
            yield FarWalk(walk, target, ranges, [i], others, _CLIPS[len(others)])
