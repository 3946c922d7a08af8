"""A function h with h(z) = 0 and Qh <= -1 in every other state of the untruncated model.

A Lyapunov function V falls fast enough outside a finite set E. On a somewhat larger set H, h is
the mean time until z or the exit from H, plus W + c at the exit, where W is a multiple of V.
Elsewhere it is W + c. If h <= W + c on E, then min(h, W + c) has the drift that is needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.generators.model import State
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.states.lattice import Lattice, StateSet, tabulated
from sparsenet.proofs import NoProofError
from sparsenet.proofs.lyapunov import Lyapunov
from sparsenet.solvers import elimination, multilevel
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.linear.subgenerator import Factors

_PAD = 1 + 1e-9
_SLACK = 0.1  # of an equation of Qh = -1: h is checked and scaled, so it needs only a digit
_STEEPEST = 1e3  # the greatest c, beside the greatest u, that an iterative solve allows for
_INNER = 0.75  # of the way from b to the level of f that bounds H, where E ends

_Solve = Callable[[Floats, float], Floats]  # from b and the residual allowed, u with -Qu = b
_Solver = tuple[_Solve, float | None]  # with its relative error, if that is proved


@dataclass(frozen=True, eq=False)
class Certificate:
    """h is `table` on the states with these `keys`, and elsewhere scale V + constant. Every rank
    has all of it. With no Lyapunov function the model has no other states."""

    lattice: Lattice
    keys: Ints
    table: Floats
    lyapunov: Lyapunov | None = None
    scale: float = 0.0
    constant: float = 0.0
    least: float = 0.0  # V at z, from below

    @classmethod
    def of_table(cls, states: StateSet, table: Floats) -> Certificate:
        """Collective."""
        whole = states.comm.concatenate
        return cls(states.lattice, whole(states.keys), whole(table))

    def times(self, lengths: Ints, environment: Ints) -> Floats:
        """Upper bounds on h, and on the mean integral of 1 + f until z: V - V(z) + (1 + b) h."""
        near = np.flatnonzero((lengths <= self.lattice.caps).all(axis=1))
        keys = self.lattice.encode(lengths[near], environment[near])
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        high = self.lyapunov.between(lengths, environment)[1] if self.lyapunov else np.inf
        h = np.broadcast_to(
            _PAD * (self.scale * high + self.constant) if self.lyapunov else high, len(lengths)
        ).copy()
        h[near[self.keys[place] == keys]] = self.table[place[self.keys[place] == keys]]
        return np.array(
            [h, _PAD * (high - self.least + (1 + self.lyapunov.b) * h) if self.lyapunov else h]
        )


@dataclass(frozen=True, eq=False)
class Gluing:
    """`x` is a rough law on some `states`. An elimination may take so much `work`, and comes
    first if the chain `is_stiff`. Every method is collective."""

    lyapunov: Lyapunov
    z: State
    states: StateSet
    x: Floats
    work: float
    is_stiff: bool

    def region(self, kept: StateSet, level: float, most: int) -> StateSet:
        """H: the states that are `kept`, and at `most` so many with f up to `level`."""
        parts = [
            self.lyapunov.weight.up_to(level, kept.comm, most),
            kept.lattice.decode(kept.keys),
            (np.array([self.z.lengths]), np.array([self.z.environment])),
        ]
        lengths, environment = map(np.concatenate, zip(*parts, strict=True))
        zeros = np.zeros(len(lengths))
        return tabulated(kept.comm, lengths, environment, kept.lattice.environments, zeros)[0]

    def certificate(self, region: StateSet, level: float, *, is_last: bool) -> Certificate:
        """Unless this try `is_last`, it ends at once if some of E cannot reach z within H."""
        lyapunov = self.lyapunov
        walk = self.lyapunov.walk
        comm = region.comm
        inner = lyapunov.b + _INNER * (level - lyapunov.b)
        chain = assemble(walk.model, region, None, absorbing=True, is_strict=False)
        lengths, environment = region.lattice.decode(region.keys)
        f = lyapunov.weight.at(walk.phase_of(lengths, environment), lengths[:, walk.wide])
        is_inner = f <= inner * _PAD
        free = chain.rates.numbers != region.number_of(self.z)
        if not is_last:
            is_cut_off = is_inner & ~reach_from(chain.rates.transpose(), ~free)
            if comm.max(int(is_cut_off.any())):
                raise NoProofError("the way back is too long")
        low = lyapunov.between(lengths, environment)[0]
        high = lyapunov.between(*chain.exits.targets)[1]
        scale = _PAD / (inner - lyapunov.b)
        floor = comm.min(float(min(low.min(initial=np.inf), high.min(initial=np.inf))))
        below = scale * (low - floor) / _PAD
        beyond = scale * (high - floor) * _PAD
        system = _System(chain, free, is_inner, below, beyond)
        table, c, factor = system.solved(self._solvers(chain, free))
        constant = c - scale * floor + 4 * EPSILON * (c + scale * abs(floor))
        found = replace(Certificate.of_table(region, factor * table), lyapunov=lyapunov)
        least = comm.sum(float(low[~free].sum()))
        return replace(found, scale=factor * scale, constant=factor * constant, least=least)

    def _solvers(self, chain: TruncatedChain, free: Mask) -> Iterator[_Solver]:
        rates = chain.rates.restrict(free)
        outflow = (chain.rates.multiply(1.0 * ~free) + chain.escape)[free]

        def direct(factors: Factors | elimination.Elimination) -> _Solver:
            def solve(b: Floats, _: float) -> Floats:
                whole = np.zeros(len(free))
                whole[free] = factors.solve(b[free])
                return whole

            return solve, 4 * factors.proof.relative

        def cycles() -> _Solver:
            x = chain.states.carry(self.states, self.x)[0]
            z = chain.states.number_of(self.z)
            return multilevel.cost_solver(chain.rates, chain.escape, x, z), None

        if not rates.size:
            yield (lambda b, _: 0 * b), 0.0
        elif factors := Factors.of(rates, outflow):
            yield direct(factors)
        else:
            ways = [cycles, lambda: direct(elimination.Elimination(rates, outflow, self.work))]
            for way in ways[:: -1 if self.is_stiff else 1]:
                with suppress(ConvergenceError):
                    yield way()


@dataclass(frozen=True, eq=False)
class _System:
    """`below` is W on H from below, and `beyond` is W at each exit from above. Neither is
    negative. Every method is collective."""

    chain: TruncatedChain
    free: Mask
    is_inner: Mask
    below: Floats
    beyond: Floats

    def solved(self, solvers: Iterator[_Solver]) -> tuple[Floats, float, float]:
        """h on H, c, and a factor by which both they and W must be multiplied."""
        rates = self.chain.rates
        comm = self.chain.states.comm
        escape = self.chain.escape
        if comm.max(int((~reach_from(rates.transpose(), ~self.free | (escape > 0))).any())):
            raise NoProofError("some states never lead to the others")
        for solve, error in solvers:
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                u = solve(1 + self._at_exits(self.beyond), _SLACK)
                up = 1 + 2 * (error or 0.0)
                if error is None:
                    back = 1 - (away := self._away(solve, u))
                else:
                    away = solve(escape, 0)
                    back = solve(rates.multiply(1.0 * ~self.free), 0)
                c = 1.01 * up * self._least_constant(u * up, back)
                table = np.minimum(np.maximum(u + c * away, 0), self.below + c) * self.free
                if c < 1e290 and (fall := self._least_fall(table, c)) > 0.5 * (error is not None):
                    return table, c, _PAD / min(fall, 1.0)
                if c < 1e290 and error is not None:  # too large to check, but its digits are proved
                    return (u + c * away) * up * _PAD, c, 1.0
        raise NoProofError("the times to return are too long for a double to check")

    def _away(self, solve: _Solve, u: Floats) -> Floats:
        """The chance of leaving H before z, as finely as its multiple c needs."""
        rates = self.chain.rates
        escape = self.chain.escape
        usual = rates.comm.max(float(u.max(initial=1e-300)))
        away = solve(escape, _SLACK / usual)
        if self._least_constant(u, 1 - away) <= 3 * usual:
            return away
        left = escape + rates.multiply(away) - (rates.row_sums() + escape) * away
        return away + solve(left, _SLACK / usual / _STEEPEST)

    def _least_constant(self, u: Floats, back: Floats) -> float:
        """For which u + c (1 - back) <= W + c on E."""
        each = ((u - self.below) / np.abs(back))[self.is_inner & self.free & ~(u <= self.below)]
        each = np.nan_to_num(each, nan=np.inf, posinf=np.inf)
        return self.chain.states.comm.max(float(each.max(initial=0)))

    def _at_exits(self, values: Floats) -> Floats:
        exits = self.chain.exits
        return np.bincount(exits.source, exits.rate * values, len(self.free)).astype(float)

    def _least_fall(self, table: Floats, c: float) -> float:
        """A lower bound on -Qh on H, off z."""
        rates = self.chain.rates
        gain = rates.multiply(table) + self._at_exits(self.beyond + c)
        loss = (rates.row_sums() + self.chain.escape) * table
        fall = loss - gain - (self.chain.most_moves + 8) * EPSILON * (loss + gain)
        return rates.comm.min(float(np.nan_to_num(fall[self.free], nan=-1.0).min(initial=math.inf)))
