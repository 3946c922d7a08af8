"""The value of a course from one state, by following its distribution."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sparsenet.analysis.checking import backward
from sparsenet.analysis.checking.backward import LEAK, USUAL_FLOOR
from sparsenet.analysis.checking.brackets import Bracket
from sparsenet.analysis.checking.courses import Aim, Course, Leg, Steps, settled
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.sweeps import by_sweeps
from sparsenet.solvers.linear.subgenerator import matrix_of, with_sink
from sparsenet.solvers.stationary.occupation import occupation
from sparsenet.solvers.transient import evolution, settling
from sparsenet.solvers.transient.evolution import TransientSolution

# the second in steps times entries
_MANY_STEPS = 20_000
_COSTLY = 3e8
_FACTORED_AT_ONCE = 10_000  # states
_ABSOLUTE = 1e-13  # the error that a Krylov method aims at


@dataclass(eq=False)
class Journey:
    """The chain on its way. `law` has what is still moving, and `escaped` what has left the states.

    The error of the `value` is the share `relative` of it, and `floor` more. `lost` is the mass
    that the law may have wrong beyond that share. Every method is collective.
    """

    steps: Steps
    law: Floats
    aim: Aim
    value: float = 0.0
    escaped: float = 0.0
    relative: float = 0.0
    floor: float = 0.0
    lost: float = 0.0
    legs: list[tuple[Leg, Floats]] = field(default_factory=list)  # each with the law before it

    def follow(self, course: Course) -> Bracket:
        for leg in course.legs:
            if leg.duration == math.inf:
                leg = settled(leg, course.final, self.steps, course.top)
            self._collect(leg.payoff, ~leg.moving)
            self.legs.append((leg, self.law))
            if leg.duration == math.inf:
                self._for_ever(leg, course.top)
            elif leg.duration and self.steps.has(self.law):
                self._accrue(leg) if self.steps.has(leg.gain) else self._advance(leg)
        self._collect(course.final, self.law > 0)
        self.relative += 4 * EPSILON * bool(self.relative)  # none if the graph gave the value
        error = self.relative * self.value + self.floor + self.lost * self._scale(course)
        return Bracket.around(self.value, error, course.top)

    def times(self) -> Floats:
        """The mean time in each state on the legs that were followed, roughly."""
        found = np.zeros(len(self.law))
        for leg, law in self.legs:
            if leg.duration and self.steps.has(law):
                moving, inner, outflow, _ = backward.reached(leg, self.steps, law > 0)
                way = (inner, outflow, law[moving], leg.duration)
                is_stiff = _takes_long(inner, outflow, leg.duration)
                found[moving] += _at_most(*way) if is_stiff else self._occupied(*way)
        return found

    def _scale(self, course: Course) -> float:
        if course.top < math.inf or not self.lost:
            return min(course.top, 1.0)
        return self.steps.rates.comm.max(float(course.final.max(initial=0)))

    def _sum(self, weights: Floats, values: Floats) -> float:
        return self.steps.rates.comm.sum(float(weights[weights > 0] @ values[weights > 0]))

    def _collect(self, payoff: Floats, states: np.ndarray) -> None:
        self.value += self._sum(self.law * states, payoff)
        self.law = self.law * ~states

    def _for_ever(self, leg: Leg, top: float) -> None:
        law, self.law, aim = self.law, 0 * self.law, self.aim
        if not self.steps.has(law):
            return
        moving, inner, outflow, b = backward.reached(leg, self.steps, law > 0)
        start = law[moving]
        is_large = inner.rates.size >= backward.SWEPT_FROM
        may_sweep = is_large and aim.method == "auto"
        if swept := may_sweep and by_sweeps(inner.rates, outflow, b, start > 0, aim.tol, top):
            self.value += self._sum(start[start > 0], swept[0])
            self.floor += self._sum(start[start > 0], swept[1])
            return
        found = occupation(inner.rates, outflow, start, [b] * inner.has(b), aim.tol / 2, aim.method)
        self.value += self._sum(found.probability, b)
        self.relative, self.floor = self.relative + found.error, self.floor + LEAST_FLOOR

    def _advance(self, leg: Leg) -> None:
        """Three further states take what is paid 1, what is paid nothing, and what escapes."""
        moving, inner, outflow, paid = backward.reached(leg, self.steps, self.law > 0)
        outflows = np.array([paid, self.steps.into(leg.payoff == 0, moving), inner.escape])
        rates = with_sink(inner.rates, outflows) if inner.has(outflows) else inner.rates
        x = np.pad(self.law[moving], (0, rates.owned - len(paid)))
        found = None
        if self._is_stiff(inner, outflow, leg.duration):
            found = self._if_settled(rates, x, leg.duration)
            found = found or _by_krylov(Metzler.generator(rates), x, leg.duration)
        found = found or self._with_digits(inner, rates, x, leg.duration)
        self.law = np.zeros(len(moving))
        self.law[moving] = found.probability[: len(paid)]
        hit, _, escaped = _further(inner, found)
        self.value, self.escaped = self.value + hit, self.escaped + escaped
        self.relative, self.lost = self.relative + found.relative, self.lost + found.floor

    def _accrue(self, leg: Leg) -> None:
        """A further state is filled in proportion to the gain, so slowly as to take nothing from
        the chain."""
        moving, inner, outflow, b = backward.reached(leg, self.steps, self.law > 0)
        start = self.law[moving]
        self.law = 0 * self.law
        duration = leg.duration
        most = duration * inner.rates.comm.max(float(b.max(initial=0))) or 1.0
        rates = with_sink(inner.rates, np.array([b * (LEAK / most), outflow]))
        found = None
        x = np.pad(start, (0, rates.owned - len(b)))
        if self._is_stiff(inner, outflow, duration):
            found = self._if_settled(rates, x, duration)
            if not found and self._accrue_by_krylov(
                inner, outflow, start, b / most, duration, most
            ):
                return
        found = found or self._with_digits(inner, rates, x, duration)
        filled, escaped, _ = _further(inner, found)
        self.value, self.escaped = self.value + filled / LEAK * most, self.escaped + escaped
        # What the series leaves out of that state is of its order, and not of the whole mass.
        self.floor += (1e3 * found.floor + LEAST_FLOOR / LEAK) * most * bool(found.floor)
        self.relative += found.relative

    def _accrue_by_krylov(
        self, inner: Steps, outflow: Floats, start: Floats, b: Floats, duration: float, most: float
    ) -> bool:
        """Here that state is filled at the rates `b`, to 1 at most, at no cost to the chain."""
        off = with_sink(inner.rates, b)
        own = matrix_of(inner.rates, outflow)
        extra = (0, off.owned - len(b))
        matrix = Metzler(off, np.pad(own.diagonal, extra), np.pad(own.low, extra))
        if found := _by_krylov(matrix, np.pad(start, extra), duration):
            self.value += most * _further(inner, found)[0]
            self.floor += most * found.error  # no mass can add more than itself to that state
            if inner.has(inner.escape):  # which a method that subtracts cannot tell from 0
                self.escaped += self._sum(_at_most(inner, outflow, start, duration), inner.escape)
        return bool(found)

    def _if_settled(self, rates: RowBlock, x: Floats, duration: float) -> TransientSolution | None:
        """A large chain gets as many steps as a Krylov method would cost."""
        if rates.size < _FACTORED_AT_ONCE:
            return None
        forward = Metzler.generator(rates).transpose()
        return settling.within(forward, x, duration, self.aim.tol, USUAL_FLOOR, _MANY_STEPS * 2)

    def _occupied(self, inner: Steps, outflow: Floats, start: Floats, duration: float) -> Floats:
        """The mean time in each state is the law of a chain that a source feeds very slowly."""
        rate = LEAK / duration
        rates = with_sink(inner.rates, np.array([outflow, 0 * outflow]), rate * start)
        found = self._with_digits(inner, rates, 1.0 * (rates.numbers == rates.size - 1), duration)
        return found.probability[: len(start)] / rate

    def _with_digits(
        self, inner: Steps, rates: RowBlock, x: Floats, duration: float
    ) -> TransientSolution:
        """The `rates` are those of the `inner` states, and of some further ones."""
        if inner.loops is None:
            forward = Metzler.generator(rates).transpose()
            floor = self.aim.floor or USUAL_FLOOR
            return settling.settle(forward, x, duration, self.aim.tol, floor)
        loops = np.pad(inner.loops, (0, rates.owned - len(inner.loops)), constant_values=1.0)
        (found,) = evolution.iterate(rates.transpose(), loops, x, [int(duration)])
        floor = backward.underflow(Steps(rates, loops, inner.escape), int(duration), x)
        return replace(found, floor=floor)

    def _is_stiff(self, inner: Steps, outflow: Floats, duration: float) -> bool:
        """Whether the aim allows a method that subtracts, and uniformization would take long."""
        return not self.aim.floor and _takes_long(inner, outflow, duration)


def _further(inner: Steps, found: TransientSolution) -> list[float]:
    """The masses of up to three further states."""
    own = np.append(found.probability[inner.rates.owned :], np.zeros(3))[:3]
    return inner.rates.comm.sum(own).tolist()


def _by_krylov(matrix: Metzler, x: Floats, duration: float) -> TransientSolution | None:
    """None unless it pays, and converges."""
    forward = matrix.transpose()
    with suppress(ConvergenceError):
        if evolution.krylov_pays(forward, duration):
            return evolution.evolve(forward, x, [duration], _ABSOLUTE, "krylov")[0]
    return None


def _at_most(inner: Steps, outflow: Floats, start: Floats, duration: float) -> Floats:
    """The mean time in each state is no more than e times that until an exponential end."""
    found = occupation(inner.rates, outflow + 1 / duration, start, [], 1e-3, "auto")
    return math.e * (1 + found.error) * found.probability


def _takes_long(inner: Steps, outflow: Floats, duration: float) -> bool:
    """By uniformization."""
    comm = inner.rates.comm
    count = duration * comm.max(float((inner.rates.row_sums() + outflow).max(initial=0)))
    is_costly = count * comm.sum(inner.rates.entries) > _COSTLY
    return inner.loops is None and count > _MANY_STEPS and is_costly
