"""How a stationary law changes with its rates.

Differentiating p Q = 0 gives p' Q = -p Q'. In terms of the score y = p' / p this is Poisson's
equation of the chain reversed in time, with the reward p Q' / p. So one solve gives every state's
relative change, and rare states keep their digits.

A transient state has p = 0, but Q' may lead to it. Its p' is then the mean time that this flux
spends in it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.poisson import Poisson
from sparsenet.solvers.graph.classes import TRANSIENT, reach, reach_from
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import Solution
from sparsenet.solvers.stationary.occupation import occupation

LEAST_PROBABILITY = 1e-270  # of a state that is not left out
_UNDERFLOW = 1e-300  # a probability under this may have lost its digits
_MOST_ROUNDS = 6  # of iterative refinement
_ROUGH = 1e-3  # the relative error of a solve that only corrects another, or estimates an error
_FINE = 1e-11  # the relative error at which refinement stops
_ENOUGH = 1e-9  # the same with an iterative solver, which is also its tolerance for mean times
_STIFF = 1e-7  # the relative error above which differences of eliminations are tried
_BALANCE = 1e-6  # the share of the changed flux that may be out of balance
_FIRST_STEP = 1e-7  # the relative change of the rates that shows how fast the law changes
_STEP = 1e-3  # the relative change of the law, in a difference of the fourth order


@dataclass(frozen=True, eq=False)
class LawSlope:
    """The derivative p' of the law in each local state, with its `errors`.

    Those include the law's own error only if that is relative, as it is after an elimination.

    scale:    |p'|, plus what it would be if the terms of Q' did not cancel.
    absolute: the error in total of the part on transient states, if it has no relative one.
    """

    values: Floats
    errors: Floats
    scale: Floats
    absolute: float = 0.0


class Score:
    """The derivatives of the `law` of a chain with one closed class. Every method is collective.

    The recurrent states that are not `wanted` are too rare to matter. The linear solve is on the
    states that are `held`: those that the wanted ones join to the likeliest.
    """

    def __init__(self, chain: Classified, law: Solution, wanted: Mask) -> None:
        self.comm = chain.comm
        self.law = law
        self.is_transient = chain.label == TRANSIENT
        inflow = chain.balance.inflow.stored()
        self.rates = inflow.transpose()
        self.wanted = wanted & ~self.is_transient
        self.held = self._joined(self.wanted)
        if not law.is_entrywise and self._total(law.probability[self._is_cut_off]) > _FINE:
            self.held = self._joined(law.probability > LEAST_PROBABILITY)
        inflow = inflow.restrict(self.held)
        p = law.probability[self.held]
        weights = inflow.with_ghosts(p)[inflow.columns] / p[inflow.entry_rows()]
        backward = replace(inflow, values=inflow.values * weights)
        self._equation = Poisson(backward, np.zeros(len(p), np.int64), p)

    @property
    def _is_cut_off(self) -> Mask:
        """The wanted states behind a barrier of others, such as a second well."""
        return self.wanted & ~self.held

    def _joined(self, wanted: Mask) -> Mask:
        """Those of the states that communicate with the likeliest through the others."""
        if self.comm.min(int(wanted.all())):
            return wanted
        rates = self.rates.restrict(wanted)
        mode = self.comm.argmax(self.law.probability[wanted])
        held = wanted.copy()
        held[wanted] = reach(rates, mode) & reach(rates.transpose(), mode)
        return held

    def of(self, slopes: RowBlock, sizes: RowBlock, rounding: float) -> LawSlope:
        """p' for the `slopes` Q' of the rates, whose errors are `rounding` times their `sizes`.

        Raises ConvergenceError unless it keeps the flux in balance.
        """
        p = self.law.probability
        flux = self._total(p * self.rates.row_sums())
        unit = self._total(p * sizes.row_sums()) / flux if flux else 0.0
        times = self._far_part(np.maximum(slopes.multiply_left(p), 0))
        values, errors = self._refined(slopes, times.probability, unit)
        noise = rounding + times.error + (self.law.error if self.law.is_entrywise else 0.0)
        spread = np.abs(self._response(sizes, values)) + np.abs(values)
        errors += noise * (spread + p * (self._total(spread) + unit))
        absolute = 0.0 if times.is_entrywise else times.error * self._total(times.probability)
        found = LawSlope(values, errors, self._scale(values, unit), absolute)
        is_stiff = self._relative(errors, found.scale) > _STIFF
        is_split = bool(self.comm.max(int(self._is_cut_off.any())))
        if (is_stiff or is_split) and self.law.is_entrywise and not self._total(times.probability):
            other = self._by_differences(slopes, sizes, unit)
            limit = np.inf if is_split else self._relative(errors, found.scale)
            if other and self._relative(other.errors, found.scale) < limit:
                self._check_balance(slopes, sizes, other)
                return self._with_left_out(other, self.wanted, sizes)
        self._check_balance(slopes, sizes, found)
        return self._with_left_out(found, self.held, sizes)

    def _with_left_out(self, found: LawSlope, solved: Mask, sizes: RowBlock) -> LawSlope:
        """p', with errors for the recurrent states that were not `solved`, and for their mass.

        By the Markov chain tree theorem, no score exceeds the sum over the states of the spread of
        q' / q in their rows. An iterative solver's own error covers the states that are not wanted.
        """
        left_out = ~solved & (~self.is_transient if self.law.is_entrywise else self.wanted)
        if not self.comm.max(int(left_out.any())):
            return found
        ratios = _ratios(sizes, self.rates)
        greatest = np.zeros(len(solved))
        # The flux along a transition that Q lacks is followed by `_far_part`.
        np.maximum.at(greatest, sizes.entry_rows(), np.where(np.isfinite(ratios), ratios, 0.0))
        p = self.law.probability
        errors = 2 * self._total(greatest) * np.maximum(p, _UNDERFLOW) * left_out
        return replace(found, errors=found.errors + errors + p * self._total(errors))

    def time_outside(self, start: Floats) -> Solution:
        """The mean time in each transient state, of the mass that `start` puts on such states."""
        return self._time_in(self.is_transient, start)

    def _far_part(self, gain: Floats) -> Solution:
        """The part of p' that comes of the `gain` of the transient states, and of any others from
        which it would spread to those that are left out.

        It is followed until it reaches states that are far likelier than those, or the likeliest.
        """
        p = self.law.probability
        if self.comm.min(int((self.held | self.is_transient).all())):
            return self.time_outside(gain)
        least = self.comm.min(float(p[self.held].min(initial=1.0)))
        region = ~self.held | (p < least / EPSILON**2)
        region &= self.rates.numbers != self.comm.argmax(p)
        spreads = gain * (least / np.maximum(p, least)) > EPSILON * self._total(gain)
        return self._time_in(region, gain * (spreads | self.is_transient))

    def _time_in(self, region: Mask, start: Floats) -> Solution:
        """The mean time in each state until the region is left, from the `start` within it."""
        start = start * region
        times = np.zeros(len(start))
        mass = self._total(start)
        if not mass:
            return Solution(times, 0.0, ())
        visited = region.copy()
        visited[region] = reach_from(self.rates.restrict(region), start[region] > 0)
        outflow = self.rates.multiply(1.0 * ~visited)[visited]
        inner = self.rates.restrict(visited)
        watched: list[Floats] = [np.ones(len(outflow))]
        found = occupation(inner, outflow, start[visited] / mass, watched, _ENOUGH, "auto")
        times[visited] = mass * found.probability
        return replace(found, probability=times)

    def _total(self, values: Floats) -> float:
        return self.comm.sum(float(np.abs(values).sum()))

    def _scale(self, values: Floats, unit: float) -> Floats:
        return np.abs(values) + self.law.probability * (self._total(values) + unit)

    def _relative(self, errors: Floats, scale: Floats) -> float:
        """The greatest ratio of the errors to their scale; infinite if one is undefined."""
        ratios = np.nan_to_num(errors[scale != 0] / scale[scale != 0], nan=np.inf)
        return self.comm.max(float(ratios.max(initial=0)))

    def _flux(self, slopes: RowBlock, values: Floats) -> RowBlock:
        """The derivative p(x) q'(x, y) + p'(x) q(x, y) of the flux along each transition."""
        parts = ((slopes, self.law.probability), (self.rates, values))
        first, second = (replace(q, values=q.values * x[q.entry_rows()]) for q, x in parts)
        return RowBlock.from_scipy(first.to_scipy() + second.to_scipy(), self.comm)

    def _reward(self, flux: RowBlock) -> Floats:
        """The reward of the reversed chain, whose solution is the score that balances a flux."""
        return _net_inflow(flux)[self.held] / self.law.probability[self.held]

    def _solve(self, flux: RowBlock, rtol: float) -> tuple[Floats, Floats]:
        """The change of the law, with the sum 0, that balances a flux; and its errors."""
        p = self.law.probability[self.held]
        found = self._equation.solve(self._reward(flux), rtol)
        step = np.zeros((2, len(self.held)))
        step[:, self.held] = p * found.solution, p * found.errors
        return step[0], step[1]

    def _refined(self, slopes: RowBlock, outside: Floats, unit: float) -> tuple[Floats, Floats]:
        """p' and the errors of its solve, given the part that comes from `outside`.

        On a stiff chain the rounding of p Q' acts as a source of mass, which builds up for as long
        as the chain takes to mix. The next round finds and removes that. It needs a law whose
        every entry has its digits: with any other it would only find the law's own error.
        """
        values = outside - self.law.probability * self._total(outside)
        goal = _FINE if self.law.is_entrywise else _ENOUGH
        before = np.inf
        for round_ in range(_MOST_ROUNDS):
            step, errors = self._solve(self._flux(slopes, values), _ROUGH if round_ else goal / 100)
            values = values + step
            if self.law.is_entrywise:
                errors += 2 * np.abs(step)
            relative = self._relative(errors, self._scale(values, unit))
            if relative <= goal or not relative < before / 2:
                break
            before = relative
        return values, errors

    def _response(self, sizes: RowBlock, values: Floats) -> Floats:
        """How much p' would change if every term of the flux were off by its whole size.

        The signs favour the states with higher numbers, which in a birth-death chain is the worst
        case.
        """
        flux = self._flux(sizes, np.abs(values))
        signs = np.sign(flux.global_columns() - flux.numbers[flux.entry_rows()])
        change = np.zeros(len(values))
        reward = self._reward(replace(flux, values=signs * flux.values))
        change[self.held] = self._equation.rough(reward, _ROUGH)
        return self.law.probability * change

    def _by_differences(self, slopes: RowBlock, sizes: RowBlock, unit: float) -> LawSlope | None:
        """p' from eliminations of Q + t Q', which no barrier between two wells affects.

        None if Q' has transitions that Q lacks, or the chain is too large to eliminate.
        """
        is_split = self.comm.max(int(self._is_cut_off.any()))
        states = ~self.is_transient if is_split else self.held
        rates, change, size = (q.restrict(states) for q in (self.rates, slopes, sizes))
        fastest = self.comm.max(float(_ratios(size, rates).max(initial=0)))
        if not 0 < fastest < np.inf:
            return None
        p = self.law.probability[self.wanted]
        noises: list[float] = []

        def score(step: float) -> Floats:
            moved = (rates.to_scipy() + t * change.to_scipy() for t in (step, -step))
            chains = (RowBlock.from_scipy(q, self.comm) for q in moved)
            laws = [long_run(Classified.of(chain), _FINE, "auto", None) for chain in chains]
            noises.extend(law.error if law.is_entrywise else np.inf for law in laws)
            with np.errstate(all="ignore"):
                scores = np.log(laws[0].probability / laws[1].probability) / (2 * step)
            return scores[self.wanted[states]]

        steepest = self.comm.max(float(np.abs(score(_FIRST_STEP / fastest)).max(initial=0)))
        step = _STEP / max(steepest, fastest)
        if not step:
            return None
        near, middle, far = (score(k * step) for k in (1, 2, 4))
        fine = (4 * near - middle) / 3  # Richardson's extrapolation
        coarse = (4 * middle - far) / 3
        found = np.zeros((2, len(self.held)))
        found[:, self.wanted] = p * fine, p * (np.abs(fine - coarse) + 4 * max(noises) / step)
        if not np.isfinite(self._total(found)):
            return None
        return LawSlope(found[0], found[1], self._scale(found[0], unit))

    def _check_balance(self, slopes: RowBlock, sizes: RowBlock, found: LawSlope) -> None:
        """Test p' Q + p Q' = 0 in the forward form, and that p' sums to 0."""
        flux = self._total(self._flux(sizes, found.scale).values)
        net = _net_inflow(self._flux(slopes, found.values))
        mass = abs(self.comm.sum(float(found.values.sum())))
        share = max(_BALANCE, self.law.error / _ROUGH)
        is_balanced = self._total(net) <= share * flux
        is_held = found.absolute or self._total(net[~(self.held | self.wanted)]) <= _FINE * flux
        if not (is_balanced and is_held and mass <= share * self._total(found.scale)):
            raise ConvergenceError("the derivative of the law does not keep the flux in balance")


def _ratios(sizes: RowBlock, rates: RowBlock) -> Floats:
    """Each entry of `sizes` over the rate of its transition; infinite if there is none."""
    if not sizes.entries:
        return np.zeros(0)
    own = np.asarray(rates.to_scipy()[sizes.entry_rows(), sizes.global_columns()]).ravel()
    with np.errstate(all="ignore"):
        return np.where(sizes.values > 0, sizes.values / own, 0.0)


def _net_inflow(flux: RowBlock) -> Floats:
    """The flux into each state less the flux out, summed in twice the precision."""
    balance = Metzler.generator(flux).transpose()
    return balance.residual(np.ones(flux.owned), np.zeros(flux.owned))
