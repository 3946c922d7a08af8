"""What a filter makes of the values in some states. Every function is collective.

The states that are `sure` to be chosen are among those that `may` be. The two differ where the
filter's condition is not settled, and the result then spans every choice between them.
"""

import math

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.kinds.prism.operators import Filter
from sparsenet.generators.kinds.prism.syntax import PlacedError
from sparsenet.queries.properties.all_states import AllStates
from sparsenet.queries.properties.brackets import Bracket, applied
from sparsenet.solvers.balance import EPSILON


def narrowed_choice(states: AllStates, asked: Filter, sure: Mask, may: Mask) -> tuple[Mask, Mask]:
    """The states whose values the filter uses. Raises if there are none, or too many for it."""
    comm = states.source.comm
    name = asked.operation
    least = comm.sum(int(sure.sum()))
    most = comm.sum(int(may.sum()))
    if not most:
        raise PlacedError(
            f"{asked.where}: the filter {name} meets no state that can be reached; change its "
            "condition"
        )
    if name == "state" and least > 1:
        raise PlacedError(f"{asked.where}: the filter {name} meets {least:,} states; change them")
    if not least or (name == "state" and most > 1):
        raise OpenChoiceError(f"the filter {name} meets from {least:,} to {most:,} states")
    if name == "first":
        first, is_earlier = _first_of(states, sure)
        return first, first | (may & is_earlier)
    return sure, may


def _first_of(states: AllStates, chosen: Mask) -> tuple[Mask, Mask]:
    """The first of the chosen states, and all the states that come before it."""
    comm = states.source.comm
    is_tied = np.ones(len(chosen), bool)
    is_earlier = ~is_tied
    for key in states.order():
        least = comm.min(float(key[chosen & is_tied].min(initial=math.inf)))
        is_earlier |= is_tied & (key < least)
        is_tied &= key == least
        if comm.sum(int(is_tied.sum())) == 1:
            break
    return is_tied, is_earlier


class OpenChoiceError(ConvergenceError):
    """Whether a filter has the states that it needs depends on a comparison that is not settled."""


def reduced(comm: Comm, name: str, values: Bracket, sure: Mask, may: Mask) -> Bracket:
    """The one number that a filter gives; for argmin and argmax, the extreme value."""
    if name in ("forall", "exists"):
        neutral = Bracket.exact(float(name == "forall"))
        values = values.replaced(may & ~sure, values.hull(neutral))
        return extreme(comm, values, may, is_least=name == "forall")
    if name in ("count", "sum", "avg"):
        return _total(comm, values, sure, may, is_mean=name == "avg")
    if name in ("first", "state"):
        return extreme(comm, values, may, is_least=True).hull(
            extreme(comm, values, may, is_least=False)
        )
    is_least = name.endswith("min")
    found = extreme(comm, values, sure, is_least=is_least)
    return found.hull(extreme(comm, values, may, is_least=is_least))


def extreme(comm: Comm, values: Bracket, chosen: Mask, *, is_least: bool) -> Bracket:
    """The least or the greatest of the values in the chosen states."""
    sign = -1 if is_least else 1
    ends = (float((sign * x).max(initial=-math.inf)) for x in values.at(chosen))
    return Bracket(*(sign * comm.max(end) for end in ends))


def _total(comm: Comm, values: Bracket, sure: Mask, may: Mask, *, is_mean: bool) -> Bracket:
    terms = values.replaced(may & ~sure, values.hull(Bracket.exact(0.0))).at(may)
    with np.errstate(invalid="ignore", over="ignore"):
        total = Bracket(*(comm.sum(float(x.sum())) for x in terms))
        is_whole = all((x % 1 == 0).all() for x in terms)
        sizes = [comm.sum(float(np.abs(x[np.isfinite(x)]).sum())) for x in terms]
    if not (comm.min(int(is_whole)) and max(sizes) < 2**53):
        roundings = (32 + comm.size) * EPSILON  # of NumPy's pairwise sums, and of that over ranks
        total = Bracket(
            total.value, total.low - roundings * sizes[1], total.high + roundings * sizes[2]
        )
    if not is_mean:
        return total
    least = float(comm.sum(int(sure.sum())))
    most = float(comm.sum(int(may.sum())))
    return applied("divide", total, Bracket(most, least, most))
