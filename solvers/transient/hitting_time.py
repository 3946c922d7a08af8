"""The distribution function of the time until a chain hits a target.

The chain is followed in time, with two more states that collect what has hit and what has missed.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.linear.subgenerator import with_sink
from sparsenet.solvers.transient import discrete, evolution, rational, uniformization
from sparsenet.solvers.transient.quasi_stationary import Approach, Decay, is_still
from sparsenet.solvers.transient.solution import TransientSolution

STRETCHES = 40  # of time, among which the tolerance is shared
_MOST_SETTLING = 20_000  # steps of discrete time, after which the fast modes are not waited for
_LATE_STEPS = 1e7  # from which a time is late even for a small chain


class Point(NamedTuple):
    """The `chance` of a hit by some `time`, within `error`, and its derivative, the `density`.

    missed: at least the chance that the chain has been left with no hit by then.
    """

    time: float
    chance: float
    density: float
    error: float
    missed: float = 0.0


class Snapshot(NamedTuple):
    """The chain's `law` at a point's time. `undecided` is the mass that is still on its way."""

    point: Point
    undecided: float
    law: TransientSolution


class HittingTime:
    """The time until a chain is left at the rates `hit`. At the rates `miss` it is left for good
    with no hit. In discrete time these are probabilities. Every method is collective.

    The chain starts with the chances `start`, and has hit already with the chance `at_once`.
    """

    def __init__(
        self,
        chain: FiniteChain,
        hit: Floats,
        miss: Floats,
        start: Floats,
        at_once: float,
        tol: float,
    ) -> None:
        rates = with_sink(chain.rates, np.array([hit, miss]))
        sinks = rates.owned - len(hit)  # both are on the last rank
        self.forward = Metzler.generator(rates).transpose()
        self.loops = None
        if chain.loops is not None:
            self.loops = np.append(chain.loops, np.ones(sinks))
        self.comm = chain.comm
        self.is_discrete = chain.is_discrete
        self.rate = 1.0 if chain.is_discrete else uniformization.fastest_rate(self.forward)
        self.hit = hit
        self.tol = tol
        self._settled: Approach | None = None
        self._krylov: rational.Propagator | None = None
        self._period = 0  # in discrete time, the chain's period once that is known
        law = np.append(start, [at_once, 0.0][:sinks])
        self.first = self._snapshot(0.0, TransientSolution(law, "none", 0.0))

    def is_late(self, span: float) -> bool:
        """Whether so long a time is not worth stepping through."""
        steps = self.rate * span
        return steps > _LATE_STEPS or evolution.are_many(steps, self.forward.off)

    def advance(self, now: Snapshot, times: list[float], floor: float = 0.0) -> list[Snapshot]:
        """The snapshots at some later times. With a `floor`, each chance has a relative error."""
        if not floor and self._settled is None and self.is_late(times[-1] - now.point.time):
            self._settled = self._settle(times[-1])
        settled = self._settled
        if floor or settled is None:
            return self._follow(now, times, floor)
        early = [time for time in times if not settled.serves(time)]
        found = self._follow(now, early, floor) if early else []
        return found + self._after_settling(settled, now, times[len(early) :])

    def _settle(self, time: float) -> Approach:
        """Follow the chain from its start until its fast modes have died, well before this time."""
        law = self.first.law.probability
        if self.loops is None:
            reached = evolution.approach_late(self.forward, law, time / 16, math.inf, self.tol / 2)
            self._krylov = rational.Propagator(self.forward, settled=reached.time)
            return reached
        inflow = self.forward.off
        with suppress(ConvergenceError):
            steps, period, law = discrete.until_slow(inflow, self.loops, law, time)
            forward = discrete.generator(inflow, self.loops, period)
            while steps < min(time / 8, _MOST_SETTLING):
                if is_still(forward, law, max(self.tol / 4 / steps, 16 * EPSILON)):
                    break
                law = uniformization.powers(inflow, 1.0, self.loops, law, steps)
                steps *= 2
            self._krylov = rational.Propagator(forward, settled=steps / period)
            self._period = period
            reached = Approach(float(steps), TransientSolution(law, "powers", steps * EPSILON))
            decay = Decay.of(forward, law, math.inf, self.tol / 4)
            if decay is None:
                return reached
            # The hits of an unfinished period are left out.
            error = decay.floor + (decay.rate if period > 1 else 0.0)
            decay = replace(decay, floor=error, period=period)
            return replace(reached, decay=decay) if error <= self.tol / 2 else reached
        return Approach(math.inf, self.first.law)

    def _after_settling(
        self, settled: Approach, now: Snapshot, times: list[float]
    ) -> list[Snapshot]:
        if not times:
            return []
        origin = self._snapshot(settled.time, settled.law)
        if settled.decay:
            laws = [settled.decay.after(time - settled.time) for time in times]
            return self._snapshots(origin, times, laws)
        now = now if settled.serves(now.point.time) else origin
        with suppress(ConvergenceError):
            if self._krylov and times[0] >= self._krylov_from():
                return self._by_krylov(self._krylov, now, times)
        # Very many steps cost the same from anywhere, and so their errors need not add up.
        is_afresh = self.is_discrete and self.is_late(times[0] - now.point.time)
        return self._follow(origin if is_afresh else now, times, 0.0)

    def _krylov_from(self) -> float:
        """The time from which one propagator takes all steps, and so keeps its costly factors."""
        if self.is_discrete:
            return self._poisson_error(1.0) * STRETCHES / self.tol
        return rational.SINGULAR_STEPS / self.rate

    def _poisson_error(self, time: float) -> float:
        """What the chance of a hit may change by, if the number of steps is made Poisson.

        That is about t F''(t) / 2. No time through n states is sharper than Erlang's with n stages,
        whose F'' is under n / t^2.
        """
        return self.forward.size * self._period / time

    def _by_krylov(
        self, krylov: rational.Propagator, now: Snapshot, times: list[float]
    ) -> list[Snapshot]:
        spans = [(time - now.point.time) / (self._period or 1) for time in times]
        found = evolution.by_krylov(krylov, now.law.probability, spans, self.tol / STRETCHES)
        extra = self._poisson_error(times[0])
        return self._snapshots(now, times, [replace(at, floor=at.floor + extra) for at in found])

    def _follow(self, now: Snapshot, times: list[float], floor: float) -> list[Snapshot]:
        begin = now.point.time
        law = now.law.probability
        if self.loops is not None:
            steps = [math.floor(time) - math.floor(begin) for time in times]
            found = discrete.iterate(self.forward.off, self.loops, law, steps, self.tol, floor)
        else:
            spans = [time - begin for time in times]
            tol = self.tol if floor else self.tol / STRETCHES
            found = evolution.evolve(self.forward, law, spans, tol, "auto", floor=floor)
        return self._snapshots(now, times, found)

    def _snapshots(
        self, now: Snapshot, times: list[float], laws: list[TransientSolution]
    ) -> list[Snapshot]:
        """From laws that were found from `now`, whose errors they inherit."""
        pairs = zip(times, laws, strict=True)
        return [self._snapshot(time, law.after(now.law)) for time, law in pairs]

    def _snapshot(self, time: float, law: TransientSolution) -> Snapshot:
        own = law.probability[: len(self.hit)]
        ended = np.append(law.probability[len(own) :], [0.0, 0.0])[:2]
        sums = self.comm.sum(np.array([*ended, self._density(law.probability), np.abs(own).sum()]))
        chance, missed, density, undecided = sums.tolist()
        chance = min(max(chance, 0.0), 1.0)
        error = law.floor + law.relative * chance
        missed = max(missed, 0.0) * (1 + law.relative) + law.floor
        return Snapshot(Point(time, chance, density, error, missed), undecided, law)

    def _density(self, law: Floats) -> float:
        """This rank's rate of hits; under a period, their mean over one."""
        count = len(self.hit)
        rates = [float(law[:count] @ self.hit)]
        while self.loops is not None and len(rates) < self._period:
            law = uniformization.powers(self.forward.off, 1.0, self.loops, law, 1)
            rates.append(float(law[:count] @ self.hit))
        return sum(rates) / len(rates)
