"""The verdict on the stability of one model, from the first argument that decides it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.kinds.theories import queueing_network
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import NotAffineError, affine_form
from sparsenet.generators.states.conservation import conserved_limits
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.generators.states.structure import analyse
from sparsenet.inputs import starts
from sparsenet.inputs.starts import Start
from sparsenet.proofs import NoProofError, instability, lyapunov
from sparsenet.proofs.closure import Closure
from sparsenet.proofs.mean_drift import mean_drift
from sparsenet.proofs.walk import Walk
from sparsenet.proofs.weight import Bulk
from sparsenet.results.moments.stability import Order
from sparsenet.sources.model import state_space
from sparsenet.theory.moment_system import MomentSystem
from sparsenet.theory.overload import trapping, verdict_by_loads

_LOAD_ROUNDING = 1e-14  # the relative error of a load, for each queue and state of the environment
_MOST_VALUES = 5000  # that the bounded variables may take together, as phases of the one level
_BULK_SIZES = (10.0, 1e4)  # the queue lengths to which a Lyapunov function is fitted, in turn


@dataclass(frozen=True)
class Verdict:
    """Whether a model is stable, which is None if that is undecided; and why.

    margin: a number that moves smoothly with the rates, and is negative where the argument shows
            stability. None if the argument has no such number.
    """

    stable: bool | None
    reason: str
    margin: Estimate | None = None
    orders: tuple[Order, ...] = ()
    loads: Mapping[str, Estimate] = field(default_factory=dict)


def judge(model: Model, comm: Comm, start: Start, order: int, tol: float) -> Verdict:
    """The verdict, with the finiteness of the moments up to `order`. Collective."""
    found = _by_theory(model, comm, starts.state_of(model, start), order, tol)
    if found.stable is not None:
        return found
    with suppress(NoProofError, TooManyStatesError):
        for other in _by_drift(model, comm, start, is_affine=bool(found.orders)):
            if other.stable is not None:
                return replace(other, orders=found.orders, loads=found.loads)
            found = replace(found, reason=f"{found.reason}; {other.reason}", margin=other.margin)
    return found


def _by_theory(model: Model, comm: Comm, state: State, order: int, tol: float) -> Verdict:
    """The verdict from the first of these that decides: finitely many states, the abscissa of the
    first moments, the loads of a network, and queues that nobody can leave."""
    if model.written_rates is not None:
        limited = {*model.capacities, *conserved_limits(model, state)}
        is_finite = len(limited) == len(model.queues)
        reasons = ["the model has finitely many states"] if is_finite else []
        try:
            model, state = affine_form(model, state, mirrors=False)
        except NotAffineError as error:
            reasons.append(f"it is not affine, so it has no moment matrices: {error}")
        if reasons:
            return Verdict(True if is_finite else None, "; ".join(reasons))
    orders = () if affine.obstacle(model) else _orders(MomentSystem(model, comm, state, order), tol)
    found = _by_abscissa(orders) if orders else Verdict(None, "it has no moment matrices")
    network = queueing_network(model)
    by_loads = verdict_by_loads(model, state, analyse(model, state)) if network else None
    if network and by_loads:
        rounding = _LOAD_ROUNDING * (1 + len(network.queues) + model.environment.size)
        loads = {
            name: Estimate(load, rounding * load if math.isfinite(load) else 0.0)
            for name, load in zip(network.queues, by_loads.loads.tolist(), strict=True)
        }
        if found.stable:
            return replace(found, loads=loads)
        unlimited = [loads[name] for name, own in network.queues.items() if own.capacity is None]
        margin = max(unlimited, key=float) - 1 if unlimited else None
        return Verdict(by_loads.stable, by_loads.reason, margin, orders, loads)
    trap = None if found.stable else trapping(model, analyse(model, state))
    return Verdict(False, trap, None, orders) if trap else found


def _orders(system: MomentSystem, tol: float) -> tuple[Order, ...]:
    """For each order, the abscissa of its moment matrix, and whether its moments are finite."""
    found = system.finiteness(tol)
    basis = system.basis

    def in_any_environment(rows: Mask) -> Mask:
        return system.comm.max(rows.reshape(-1, len(basis)).any(axis=0).astype(int)).astype(bool)

    is_infinite = in_any_environment(found.infinite)
    is_undecided = in_any_environment(found.undecided)
    orders = []
    for order, bracket in enumerate(found.blocks, 1):
        infinite_queues = tuple(
            name
            for name, members in system.model.groups.items()
            if any(is_infinite[basis.index[(j,) * order]] for j in members)
        )
        up_to_order = slice(basis.starts[order + 1])
        finite: bool | None = True
        if is_infinite[up_to_order].any():
            finite = False
        elif is_undecided[up_to_order].any():
            finite = None
        lower = bracket.lower
        upper = bracket.upper
        orders.append(
            Order(order, (lower + upper) / 2, lower, upper, finite, infinite_queues, bracket.method)
        )
    return tuple(orders)


def _by_abscissa(orders: tuple[Order, ...]) -> Verdict:
    """What the first moments say of stability."""
    first = orders[0]
    if first.finite:
        reason = "the first-order abscissa is negative (Fiems, Mandjes and Patch, Proposition 3)"
    elif first.lower > 0:
        reason = (
            "the first-order abscissa is positive, so the mean of "
            f"{', '.join(map(repr, first.infinite))} is infinite; "
            "the chain may be ergodic all the same"
        )
    else:
        reason = "the bracket of the first-order abscissa holds 0, which decides nothing"
    return Verdict(first.finite or None, reason, Estimate(first.upper), orders)


def _by_drift(model: Model, comm: Comm, start: Start, *, is_affine: bool) -> Iterator[Verdict]:
    """The verdicts of the arguments from the model's formulas, the cheapest first.

    An affine model has a Lyapunov function of degree 1 or 2 only if its means are finite, which its
    abscissa has decided.
    """
    space = state_space(model, start, engine=comm.engine)
    if space.is_mixed:
        return
    unlimited = int((space.ceiling == UNLIMITED).sum())
    if not unlimited:
        yield Verdict(True, "the model has finitely many states")
    if unlimited == 1:
        with suppress(NoProofError):
            found = _by_mean_drift(Walk.of(model, space.start, space.ceiling, _MOST_VALUES))
            yield found
            if found.margin and 0 < abs(found.margin.value) <= found.margin.error:
                return  # what rounding hides from this argument, it hides from the others
    walk = Walk.of(model, space.start, space.ceiling)
    rise = instability.rise(walk)
    if rise and rise.is_proved:
        names = ", ".join(map(repr, rise.queues))
        yield Verdict(False, f"a weighted sum of {names} rises on average in every state")
    if is_affine:
        return
    if not rise and _has_lyapunov_function(walk):
        yield Verdict(True, "it has a Lyapunov function, whose drift is checked in every state")
    advice = 'To help, give one in the model, as lyapunov = "..."'
    yield Verdict(None, f"no Lyapunov function was found, and no drift outwards. {advice}")


def _by_mean_drift(walk: Walk) -> Verdict:
    found = mean_drift(walk)
    excess = found.excess
    subject = f"far out, and on average over the phases, {found.queue!r}"
    if found.stable:
        reason = f"{subject} falls faster than it rises (Neuts's mean drift)"
    elif found.stable is None:
        reason = f"the mean drift of {found.queue!r} far out does not decide"
    elif excess.value > excess.error:
        reason = f"{subject} rises faster than it falls (Neuts's mean drift)"
    else:
        reason = f"{subject} rises as fast as it falls, to within rounding (Neuts's mean drift)"
    return Verdict(found.stable, reason, excess)


def _has_lyapunov_function(walk: Walk) -> bool:
    """Whether the model's own function, or one of degree 1 or 2, passes its check.

    The bulk only guides the search, so a guess at it serves in place of a solve.
    """
    for size in _BULK_SIZES:
        means = np.minimum(size, np.array(walk.tops) / 2)
        table = np.tile(means, (walk.phases + 1, 1))
        bulk = Bulk(np.full(walk.phases, 1 / walk.phases), table, table, Closure.of(walk, means))
        with suppress(NoProofError):
            if walk.model.lyapunov and next(lyapunov.given(walk, bulk), None):
                return True
        with suppress(NoProofError):
            if next(lyapunov.candidates(walk, bulk), None):
                return True
    return False
