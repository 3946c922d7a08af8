"""Any model as a walk: finitely many phases, and variables whose rates and jumps are formulas."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.generators.expressions.formulas import Formula, as_number, substitute
from sparsenet.generators.model import Model, State
from sparsenet.generators.states.moves import UNLIMITED, environment_steps
from sparsenet.proofs import NoProofError
from sparsenet.proofs.spelling import rate_of, targets_of

_MOST_VALUES = 500  # that the bounded variables may take together, to count as phases
_MOST_PHASES = 20_000
_MOST_NARROW = 63  # NumPy indexes no more dimensions

_Values = tuple[int, ...]
_Moves = dict[tuple[Formula, tuple[Formula, ...]], list[tuple[Ints, Ints, Floats]]]


@dataclass(frozen=True, eq=False)
class Move:
    """From each phase in `source` to that in `target`, at `weight` times `rate`. It takes some
    coordinates, as a rule the variables, from `before` to `after`."""

    rate: Formula
    before: tuple[Formula, ...]
    after: tuple[Formula, ...]
    source: Ints
    target: Ints
    weight: Floats


@dataclass(frozen=True, eq=False)
class Walk:
    """It covers every state that the model can reach from its start, and maybe more.

    A phase is a state of the environment, with the `values` of the model's queues in `narrow`.
    The walk's variables are the queues in `wide`, and are at most `tops`.
    """

    model: Model
    start: State
    wide: list[int]
    tops: list[float]
    narrow: list[int]
    values: Ints
    environment: Ints
    moves: list[Move]

    @classmethod
    def of(cls, model: Model, start: State, ceiling: Ints) -> Walk:
        """As many of the queues with the lowest `ceiling` as can be are taken into the phase."""
        for line in model.lines:
            if line.may_overflow or 2**line.places > _MOST_VALUES:
                raise NoProofError(line.caveat)
        if model.has_choices:
            raise NoProofError("an action synchronises too many commands to list their steps")
        if model.environment.size > _MOST_PHASES:
            raise NoProofError(f"its environment has more than {_MOST_PHASES:,} states")
        narrow = [
            j for j in np.argsort(ceiling, kind="stable").tolist() if ceiling[j] < _MOST_VALUES
        ]
        while isinstance(found := _search(model, start, narrow), int):
            narrow.remove(found)
        values, moves = found
        reached = _reached(moves, len(values) * model.environment.size, start.environment)
        number = reached.cumsum() - 1
        phases = np.flatnonzero(reached)
        wide = [j for j in range(len(ceiling)) if j not in narrow]
        before = tuple(("variable", i) for i in range(len(wide)))
        kept = []
        for (rate, after), parts in moves.items():
            source, target, weight = map(np.concatenate, zip(*parts, strict=True))
            if (at := reached[source]).any():
                kept.append(
                    Move(rate, before, after, number[source[at]], number[target[at]], weight[at])
                )
        tops = [math.inf if ceiling[j] == UNLIMITED else float(ceiling[j]) for j in wide]
        place, environment = np.divmod(phases, model.environment.size)
        table = np.array(values, np.int64).reshape(len(values), len(narrow))[place]
        sides = (table.max(axis=0, initial=0) + 1).tolist()
        if len(sides) > _MOST_NARROW or math.prod(sides) * model.environment.size >= 2**62:
            raise NoProofError("it has too many bounded variables to number their values")
        return cls(model, start, wide, tops, narrow, table, environment, kept)

    @property
    def phases(self) -> int:
        return len(self.environment)

    def phase_of(self, lengths: Ints, environment: Ints) -> Ints:
        """For states that the walk covers."""
        keys = np.ravel_multi_index((environment, *lengths[:, self.narrow].T), self._shape)
        return self._order[np.searchsorted(self._keys, keys, sorter=self._order)]

    def states(self, phase: Ints, variables: Ints) -> tuple[Ints, Ints]:
        """The model's lengths and environment."""
        lengths = np.empty((len(phase), len(self.model.queues)), np.int64)
        lengths[:, self.wide], lengths[:, self.narrow] = variables, self.values[phase]
        return lengths, self.environment[phase]

    def in_phase(self, formula: Formula, phase: int, variables: tuple[Formula, ...]) -> Formula:
        """A formula of the model's queues and then its environment, in those `variables`."""
        known = {len(self.model.queues): float(self.environment[phase])}
        known |= dict(zip(self.narrow, map(float, self.values[phase]), strict=True))
        return substitute(formula, known | dict(zip(self.wide, variables, strict=True)))

    def seen_through(self, function: Formula) -> Walk:
        """With one coordinate, which is that function of the state."""
        moves: dict[tuple[Formula, ...], list[tuple[int, int, float]]] = defaultdict(list)
        for move in self.moves:
            for entry in zip(move.source, move.target, move.weight, strict=True):
                before = self.in_phase(function, entry[0], move.before)
                moves[move.rate, before, self.in_phase(function, entry[1], move.after)].append(
                    entry
                )
        seen = [
            Move(rate, (before,), (after,), *map(np.array, zip(*entries, strict=True)))
            for (rate, before, after), entries in moves.items()
        ]
        return replace(self, moves=seen)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return (self.model.environment.size, *(self.values.max(axis=0) + 1))

    @cached_property
    def _keys(self) -> Ints:
        return np.ravel_multi_index((self.environment, *self.values.T), self._shape)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self._keys)


def _search(model: Model, start: State, narrow: list[int]) -> tuple[list[_Values], _Moves] | int:
    """The joint values of the narrow queues, and the moves; or a queue that must be left out."""
    size = model.environment.size
    event, source, target = environment_steps(model)
    wide = [j for j in range(len(model.queues)) if j not in narrow]
    spelt = [(rate_of(model, e), targets_of(model, e)) for e in model.events]
    steps = np.split(np.arange(len(event)), np.searchsorted(event, range(1, len(spelt))))
    values = [tuple(start.lengths[j] for j in narrow)]
    moves = _Moves()
    place = {values[0]: 0}
    for v, own in enumerate(values):
        known: Mapping[int, Formula] = {j: ("variable", i) for i, j in enumerate(wide)} | dict(
            zip(narrow, map(float, own), strict=True)
        )
        for e, (rate, targets), at in zip(model.events, spelt, steps, strict=False):
            if (rate := substitute(rate, known)) == 0:
                continue
            after = [substitute(formula, known) for formula in targets]
            if unknown := [
                j for j in narrow if not isinstance(after[j], float) or as_number(after[j]) < 0
            ]:
                return unknown[0]
            if (then := tuple(int(as_number(after[j])) for j in narrow)) not in place:
                place[then] = len(values)
                values.append(then)
            entries = (
                v * size + source[at],
                place[then] * size + target[at],
                np.full(len(at), e.rate),
            )
            moves.setdefault((rate, tuple(after[j] for j in wide)), []).append(entries)
        if len(values) > min(_MOST_VALUES, _MOST_PHASES / size):
            return narrow[-1]
    return values, moves


def _reached(moves: _Moves, size: int, start: int) -> np.ndarray:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    parts = [part for entries in moves.values() for part in entries]
    source, target = (np.concatenate([[start], *(part[k] for part in parts)]) for k in (0, 1))
    graph = csr_array((np.ones(len(source)), (source, target)), (size, size))
    return np.isin(np.arange(size), breadth_first_order(graph, start, return_predecessors=False))
