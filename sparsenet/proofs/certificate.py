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
from functools import partial

import numpy as np

from sparsenet.core.compiled import Floats, Ints, Mask
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.metzler import Metzler
from sparsenet.core.rows import RowBlock
from sparsenet.generators.model import State
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.generators.states.lattice import Lattice, StateSet, tabulated
from sparsenet.proofs import NoProofError
from sparsenet.proofs.lyapunov import Lyapunov
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.elimination import Elimination
from sparsenet.solvers.engines import engine
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.linear.subgenerator import Factors, matrix_of

_PAD = 1 + 1e-9
_REDUCTION = 1e-8  # of the residual: h needs a digit in every equation
_INNER = 0.75  # of the way from b to the level of f that bounds H, where E ends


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


def glued(
    lyapunov: Lyapunov,
    states: StateSet,
    z: State,
    level: float,
    most: int,
    work: float,
    *,
    is_stiff: bool,
    is_last: bool = True,
) -> Certificate:
    """H has the `states`, and those with f up to `level`. Unless this try `is_last`, it is given up
    at once if some of E cannot reach z within H. If it `is_stiff`, elimination comes first.
    Collective."""
    walk, comm = lyapunov.walk, states.comm
    parts = [lyapunov.weight.up_to(level, comm, most), states.lattice.decode(states.keys)]
    parts.append((np.array([z.lengths]), np.array([z.environment])))
    lengths, environment = map(np.concatenate, zip(*parts, strict=True))
    region = tabulated(
        comm, lengths, environment, states.lattice.environments, np.zeros(len(lengths))
    )[0]
    chain = assemble(walk.model, region, None, absorbing=True, is_strict=False)
    lengths, environment = region.lattice.decode(region.keys)
    inner = lyapunov.b + _INNER * (level - lyapunov.b)
    is_inner = (
        lyapunov.weight.at(walk.phase_of(lengths, environment), lengths[:, walk.wide])
        <= inner * _PAD
    )
    low, high = lyapunov.between(lengths, environment)[0], lyapunov.between(*chain.exits.targets)[1]
    free, scale = chain.rates.numbers != region.number_of(z), _PAD / (inner - lyapunov.b)
    if not is_last and comm.max(
        int((is_inner & ~reach_from(chain.rates.transpose(), ~free)).any())
    ):
        raise NoProofError("the way back is too long")
    floor = comm.min(float(min(low.min(initial=np.inf), high.min(initial=np.inf))))
    system = _System(
        chain, free, is_inner, scale * (low - floor) / _PAD, scale * (high - floor) * _PAD
    )
    table, c, factor = system.solved(work, is_stiff)
    least = comm.sum(float(low[~free].sum()))
    constant = c - scale * floor + 4 * EPSILON * (c + scale * abs(floor))
    found = Certificate.of_table(region, factor * table)
    return replace(
        found, lyapunov=lyapunov, scale=factor * scale, constant=factor * constant, least=least
    )


@dataclass(frozen=True, eq=False)
class _System:
    """`below` is W on H from below, and `beyond` is W at each exit from above. Neither is
    negative. Every method is collective."""

    chain: TruncatedChain
    free: Mask
    is_inner: Mask
    below: Floats
    beyond: Floats

    def solved(self, work: float, is_stiff: bool) -> tuple[Floats, float, float]:
        """h on H, c, and a factor by which both they and W must be multiplied."""
        rates, comm, escape = self.chain.rates, self.chain.states.comm, self.chain.escape()
        if comm.max(int((~reach_from(rates.transpose(), ~self.free | (escape > 0))).any())):
            raise NoProofError("some states never lead to the others")
        home = rates.multiply(1.0 * ~self.free)
        for solve, error in _solvers(
            rates.restrict(self.free), (home + escape)[self.free], work, is_stiff
        ):
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                u, away = (
                    self._spread(solve(b[self.free]))
                    for b in (1 + self._at_exits(self.beyond), escape)
                )
                back = 1 - away if error is None else self._spread(solve(home[self.free]))
                up = 1 + 2 * (error or 0.0)
                need = self.is_inner & self.free & ~(u * up <= self.below)
                least = ((u * up - self.below) / np.abs(back))[need]
                least = np.nan_to_num(least, nan=np.inf, posinf=np.inf).max(initial=0)
                c = 1.01 * up * comm.max(float(least))
                table = np.minimum(np.maximum(u + c * away, 0), self.below + c) * self.free
                if c < 1e290 and (fall := self._least_fall(table, c)) > 0.5 * (error is not None):
                    return table, c, _PAD / min(fall, 1.0)
                if c < 1e290 and error is not None:  # too large to check, but its digits are proved
                    return (u + c * away) * up * _PAD, c, 1.0
        raise NoProofError("the times to return are too long for a double to check")

    def _spread(self, values: Floats) -> Floats:
        whole = np.zeros(len(self.free))
        whole[self.free] = values
        return whole

    def _at_exits(self, values: Floats) -> Floats:
        exits = self.chain.exits
        return np.bincount(exits.source, exits.rate * values, len(self.free)).astype(float)

    def _least_fall(self, table: Floats, c: float) -> float:
        """A lower bound on -Qh on H, off z."""
        rates = self.chain.rates
        gain = rates.multiply(table) + self._at_exits(self.beyond + c)
        loss = (rates.row_sums() + self.chain.escape()) * table
        fall = loss - gain - (self.chain.most_moves + 8) * EPSILON * (loss + gain)
        return rates.comm.min(float(np.nan_to_num(fall[self.free], nan=-1.0).min(initial=math.inf)))


def _solvers(
    rates: RowBlock, outflow: Floats, work: float, is_stiff: bool
) -> Iterator[tuple[Callable[[Floats], Floats], float | None]]:
    """Ways to solve -Q u = b, each with its proved relative error if it has one."""
    if not rates.size:
        yield np.copy, 0.0
    krylov = [(partial(_krylov, matrix_of(rates, outflow)), None)]
    if factors := Factors.of(rates, outflow):
        yield factors.solve, 4 * factors.proof.relative
    elif not is_stiff:
        yield krylov.pop()
    with suppress(ConvergenceError):
        exact = Elimination(rates, outflow, work)
        yield exact.solve, 4 * exact.proof.relative
    yield from krylov


def _krylov(matrix: Metzler, b: Floats) -> Floats:
    rows = matrix.to_scipy()
    rows.data /= np.repeat(matrix.diagonal, np.diff(rows.indptr))
    return engine.krylov_solver(matrix.comm, rows, "bicgstab")[0](
        -b / matrix.diagonal, _REDUCTION, 0.0
    )[0]
