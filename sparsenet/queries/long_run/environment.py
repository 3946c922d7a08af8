"""The digits of rare states of an environment that the queues do not steer, from its own chain.

On a truncation each state of the environment has the absolute error of the whole law. Its own chain
is finite and small, so every rank solves it, by a method that keeps the digits of each entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError, NoAnswerError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.generators.model import Model
from sparsenet.generators.variants import switches
from sparsenet.laws.listed import ListedLaw
from sparsenet.laws.vector import VectorError
from sparsenet.queries.long_run import means
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import MODEST_WORK
from sparsenet.solvers.transient.evolution import evolve

_MOST_STATES = 500  # of an environment that is solved alone
_VAGUE = 1e-4  # the relative error of a probability, from which that is worth while
_TOL = 1e-10


def in_long_run(law: ListedLaw) -> ListedLaw:
    """A stationary law with those digits, if the environment is irreducible. Collective."""
    rates = _rates(law.model) if _lacks_digits(law) else None
    classes = None if rates is None else Classified.of(rates)
    if classes is None or not classes.is_irreducible():
        return law
    try:
        found = long_run(classes, _TOL, "auto", None, None, None, proof_work=MODEST_WORK)
    except ConvergenceError:
        return law
    return _sharpened(law, found.probability, means.vector_error(found))


def in_time(laws: Sequence[ListedLaw], start: Floats, times: list[float]) -> list[ListedLaw]:
    """The laws at these times with those digits, from the environment's `start`. Collective."""
    lacking = [_lacks_digits(law) for law in laws]
    rates = _rates(laws[0].model) if any(lacking) else None
    if rates is None:
        return list(laws)
    forward = Metzler.generator(rates).transpose()
    try:
        found = evolve(forward, start, times, _TOL, "auto", floor=LEAST_FLOOR)
    except ConvergenceError:
        return list(laws)
    return [
        _sharpened(law, at.probability, VectorError(at.floor, at.relative))
        for law, at in zip(laws, found, strict=True)
    ]


def _lacks_digits(law: ListedLaw) -> bool:
    if not 1 < law.model.environment.size <= _MOST_STATES:
        return False
    chances, errors = law.environment()
    return bool((errors > _VAGUE * chances).any())


def _rates(model: Model) -> RowBlock | None:
    """The rates between the states of the environment; None if they depend on the queues."""
    environment = model.environment
    rates = np.zeros((environment.size, environment.size))
    states = np.arange(environment.size)
    for event in filter(switches, model.events):
        if event.load or event.formula or min(event.shift.values(), default=0) < 0:
            return None
        sources = states[environment.allows(states, event.when)]
        rates[sources, environment.after(sources, event.switch)] += event.rate
    np.fill_diagonal(rates, 0)
    rows, columns = rates.nonzero()
    return RowBlock.from_entries(SERIAL, len(rates), rows, columns, rates[rows, columns])


def _sharpened(law: ListedLaw, chances: Floats, error: VectorError) -> ListedLaw:
    """The law, with each of these chances that has the smaller error. The two must agree."""
    errors = np.array([error.of_mean(chance, 1.0) for chance in chances])
    listed, listed_errors = law.environment()
    if (np.abs(chances - listed) > errors + listed_errors + _TOL).any():
        raise NoAnswerError(
            "the law of the environment on the states differs from that of its own chain, so "
            "neither can be trusted"
        )
    is_better = errors < listed_errors
    sharp = np.where(is_better, chances, listed), np.minimum(errors, listed_errors)
    return replace(law, own_environment=sharp)
