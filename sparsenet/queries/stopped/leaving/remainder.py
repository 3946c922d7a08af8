"""Proved bounds on what remains of a passage for the paths that leave a truncation.

A `Certificate` bounds the mean time h(y) from any state y to a state z, and the mean integral of
1 + f on the way. So the mean time to the target is T(y) <= h(y) + T(z). From z itself, with T_N the
mean time within the states and q(y) the chance of leaving them for y,

    T(z) <= (T_N(z) + sum of q(y) h(y)) / (1 - sum of q(y)).

The magnitude of a reward g is bounded in the same way, where |g| <= C (1 + f).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.ranges import Range
from sparsenet.generators.model import State
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.proofs.certificate import Certificate
from sparsenet.queries.stopped.escapes import by_state
from sparsenet.queries.stopped.hitting import Hitting
from sparsenet.queries.stopped.returns import Rearranged
from sparsenet.solvers.functionals.enclosure import Enclosure
from sparsenet.sources.functions import ModelFunction

MOST_ESCAPED = 0.5  # the chance of leaving from z, under which T(z) is bounded
_PAD = 1 + 1e-9  # a factor that covers the rounding of a few operations


@dataclass(eq=False)
class Remainder:
    """The bounds for one target and perhaps a reward. Every method is collective.

    ranges:    those of the model's variables.
    from_z:    bounds on T(z) and on the reward from z, once `settle` has found them.
    is_proved: whether those two allow for the solver's error by proof, and not by its estimate.
    """

    certificate: Certificate
    z: State
    reward: ModelFunction | None
    ranges: list[Range]
    from_z: Floats | None = None
    is_proved: bool = False

    def settle(
        self,
        chain: TruncatedChain,
        rearranged: Rearranged,
        found: Hitting,
        earnings: Floats | None,
        may_prove: bool,
    ) -> None:
        """Bound the time and the reward from z, given the passage `found` from there. Its paths
        must all hit or leave, with a chance under `MOST_ESCAPED` of leaving."""
        occupation = found.occupation
        ones = np.ones(len(found.hit))
        within = [ones, 0 * ones if earnings is None else np.abs(earnings)]
        beyond = [by_state(chain, rearranged, own) for own in self._to_z(chain)]
        integrands = [rearranged.chain.escape, *map(np.add, within, beyond)]
        totals = np.full(3, math.inf)
        if may_prove:
            enclosure = Enclosure(occupation)
            totals = np.array([enclosure.total(f)[1] for f in integrands])
        estimates = (1 + 2 * found.error) * np.array([occupation.total(f) for f in integrands])
        self.is_proved = bool(totals[0] < 1.5 * MOST_ESCAPED and totals[1] <= 2 * estimates[1])
        chosen = totals if self.is_proved else estimates
        self.from_z = _PAD * chosen[1:] / (1 - chosen[0])

    def at_exits(self, chain: TruncatedChain) -> Floats:
        """Two rows of bounds for where each exit leads: on the mean time to the target, and on the
        mean integral of the reward's magnitude, which is infinite if that grows faster than f."""
        assert self.from_z is not None
        bounds = _PAD * (self._to_z(chain) + self.from_z[:, None])
        if not self.bounds_reward:
            bounds[1] = math.inf
        return bounds

    @property
    def bounds_reward(self) -> bool:
        return self._growth[0] < math.inf

    @property
    def _growth(self) -> Range:
        if self.reward is None:
            return 0.0, 0.0
        return self.certificate.growth_of(self.reward.formula, self.ranges)

    def _to_z(self, chain: TruncatedChain) -> Floats:
        h, h_f = self.certificate.times(*chain.exits.targets)
        factor, power = self._growth
        return np.array([h, (factor if self.bounds_reward else 0.0) * (h_f if power else h)])
