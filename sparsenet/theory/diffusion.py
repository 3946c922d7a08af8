"""The fluid and Ornstein-Uhlenbeck limits of an affine model, from its events.

With z = (1, fluid), the fluid follows z' = A z, and the covariance C' = A C + C A' + B(z), where
A is the drift averaged over the environment. B is the quadratic variation of the queues plus the
corrector h that solves Q h = (mean drift - drift): a sum over events of rate times (jump + the
change of h) squared. For alpha above 1 only the jumps count, and below 1 only the changes of h.
"""

import numpy as np
import scipy.sparse as sp

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.event import Event
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.variants import switches, with_counters
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.functionals.poisson import poisson_solutions
from sparsenet.theory.gaussian_process import Diffusion
from sparsenet.theory.moment_system import environment_chain, environment_law


def obstacle(model: Model, alpha: float) -> str | None:
    """Why a model has no Gaussian limit; None if it has."""
    why = affine.obstacle(model)
    if why:
        return f"its rates are not affine, as {why}"
    if any(event.move for event in model.events):
        return "a multiplicative jump moves a whole queue at once, which no scaling makes small"
    if alpha <= 0:
        return "the environment must speed up, so alpha must be above 0"
    if alpha != 1 and any(event.shift and switches(event) for event in model.events):
        return "arrivals come with a switch of the environment, which needs alpha = 1"
    return None


def entangled(model: Model, alpha: float) -> str | None:
    """Why the covariance does not split as in `Diffusion.parts`; None if it does."""
    if alpha > 1:
        return None
    states = np.arange(model.environment.size)
    totals: dict[tuple[int, frozenset[tuple[int, int]]], Floats] = {}
    for event in model.events:
        if event.load and event.shift:
            key = (event.load.queue, frozenset(event.shift.items()))
            rate = event.rate * event.load.slope * model.environment.allows(states, event.when)
            totals[key] = totals.get(key, 0) + rate
    varying = (j for (j, _), rates in totals.items() if np.ptp(rates) > 4 * EPSILON * rates.max())
    queue = next(varying, None)
    if queue is None:
        return None
    return (
        f"the environment changes how the customers of {model.queues[queue]!r} move, so they are "
        "not independent of each other"
    )


def exponent(model: Model, alpha: float) -> float:
    """The exponent beta such that the queues differ from their fluid limit by about N^beta.

    It is max(1/2, 1 - alpha/2) if the environment modulates them (Blom, De Turck and Mandjes).
    """
    return max(0.5, 1 - alpha / 2) if _is_modulated(model) else 0.5


def _is_modulated(model: Model) -> bool:
    return any(map(switches, model.events)) and any(
        event.when and event.shift for event in model.events
    )


def diffusion_of(model: Model, start: State, alpha: float) -> Diffusion:
    """The Gaussian limit of a model with its counters."""
    counted = with_counters(model, model.counters)
    size = 1 + len(counted.queues)
    chain = environment_chain(model, SERIAL)
    memory.require(
        SERIAL, 3000.0 * size**2, f"the limit has {size**2:,} covariances", "Use fewer queues"
    )
    solved = environment_law(model, SERIAL, start)
    law = solved.probability
    states = np.arange(model.environment.size)
    if len(np.unique(chain.label[law > 0])) > 1:
        raise InputError(
            "no Gaussian limit: the environment can end in several closed classes; start it in one"
        )
    # The drift of the events that have each `when`.
    by_condition: dict[frozenset[tuple[int, frozenset[int]]], sp.csr_array] = {}
    noise = _Noise(size)
    drift = np.zeros((size, size))
    has_jumps = alpha >= 1 or not _is_modulated(model)
    for event in (event for event in counted.events if event.shift):
        effect = _effect(event, size)
        key = frozenset(event.when.items())
        chance = law[model.environment.allows(states, event.when)].sum()
        drift += chance * effect.toarray()
        by_condition[key] = by_condition.get(key, 0) + effect
        noise.add_jumps(event, chance if has_jumps else 0.0)
    by_condition.pop(frozenset(), None)
    if alpha <= 1 and by_condition:
        indicators = np.array(
            [model.environment.allows(states, dict(key)) for key in by_condition], dtype=float
        )
        noise.add_environment(
            counted, law, poisson_solutions(chain, law, indicators), list(by_condition.values())
        )
    return Diffusion(drift, noise.matrix(), len(model.queues), solved.error + 4 * EPSILON)


def _jump(event: Event, size: int) -> sp.csr_array:
    """The event's change of z, as a column."""
    rows = [1 + j for j in event.shift]
    return sp.csr_array(
        (list(map(float, event.shift.values())), (rows, [0] * len(rows))), (size, 1)
    )


def _intensity(event: Event, size: int) -> sp.csr_array:
    """The row that gives the event's rate from z."""
    column = 1 + event.load.queue if event.load else 0
    rate = event.rate * event.load.slope if event.load else event.rate
    return sp.csr_array(([rate], ([0], [column])), (1, size))


def _effect(event: Event, size: int) -> sp.csr_array:
    """The event's term of the drift A: its jump times its rate."""
    return _jump(event, size) @ _intensity(event, size)


class _Noise:
    """A sum of terms L z z' R', each kept as the Kronecker product of L and R."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.terms = [sp.coo_array((size**2, size**2))]
        self.one = sp.eye_array(1, size, format="csr")

    def add(self, left: sp.csr_array, right: sp.csr_array) -> None:
        self.terms.append(sp.kron(left, right, format="coo"))

    def add_jumps(self, event: Event, chance: float) -> None:
        """Add rate(z) * jump * jump' for an event that is enabled with this probability."""
        self.add(chance * _effect(event, self.size), _jump(event, self.size) @ self.one)

    def add_environment(
        self, model: Model, law: Floats, correctors: Floats, drifts: list[sp.csr_array]
    ) -> None:
        """Add the quadratic variation of the corrector h, and its covariation with the jumps.

        h is the sum, over the conditions, of each one's `correctors` row times its term of the
        drift.
        """
        states = np.flatnonzero(law)
        gram = np.zeros((len(drifts), len(drifts)))
        for event in filter(switches, model.events):
            before = states[model.environment.allows(states, event.when)]
            change = (
                correctors[:, model.environment.after(before, event.switch)] - correctors[:, before]
            )
            flux = event.rate * law[before]
            gram += (change * flux) @ change.T
            if event.shift:
                mean = _combined(change @ flux, drifts)
                jump = _jump(event, self.size) @ self.one
                self.add(mean, jump)
                self.add(jump, mean)
        for drift, weights in zip(drifts, gram, strict=True):
            self.add(drift, _combined(weights, drifts))

    def matrix(self) -> sp.csr_array:
        parts = (
            np.concatenate([getattr(term, key) for term in self.terms])
            for key in ("data", "row", "col")
        )
        values, *places = parts
        return sp.csr_array((values, tuple(places)), self.terms[0].shape)


def _combined(weights: Floats, matrices: list[sp.csr_array]) -> sp.csr_array:
    return sum(weight * matrix for weight, matrix in zip(weights, matrices, strict=True))
