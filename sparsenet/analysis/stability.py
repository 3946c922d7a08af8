"""Whether a model is stable, and which of its moments are finite."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.kinds.document import with_parameters
from sparsenet.generators.kinds.theories import queueing_network
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import NotAffineError, affine_form
from sparsenet.generators.states.conservation import conserved_limits
from sparsenet.generators.states.structure import analyse
from sparsenet.inputs import arguments, labelled, matrices, running, starts
from sparsenet.inputs.arguments import Ranges
from sparsenet.inputs.starts import Start
from sparsenet.results.moments.stability import Abscissa, Critical, Order, Stability
from sparsenet.results.provenance import with_provenance
from sparsenet.solvers.spectral.abscissa import bracket_blocks
from sparsenet.theory.moment_system import MomentSystem
from sparsenet.theory.overload import trapping, verdict_by_loads

_SCAN = 8  # pieces of a parameter's range, at whose ends the verdict is compared

_Judge = Callable[[float], Stability]  # the verdict at a value of the parameter


@with_provenance
def spectral_abscissa(
    matrix: Any, *, tol: float = DEFAULT_TOL, engine: str = "auto", threads: int | None = None
) -> Abscissa:
    """The greatest real part of an eigenvalue, within a bracket that is proved.

    Parameters
    ----------
    matrix
        Square, with no negative entry off its diagonal: sparse, dense or a PETSc Mat.
    tol
        The width allowed for the bracket, relative to the abscissa, or to the least nonzero
        entry of the diagonal if that is greater in size.
    engine, threads
        As for `stationary`.

    Returns
    -------
    Abscissa
        The value and its bracket.

    Raises
    ------
    InputError
        If the matrix is not of that sort.
    ConvergenceError
        If the bracket stays too wide.

    Examples
    --------
    >>> round(sn.spectral_abscissa([[-2, 1], [3, -4]]).abscissa, 7)
    -1.0
    """
    with running.limited_to(threads):
        given = matrices.metzler(labelled.square(matrix)[0], engine)
        found = bracket_blocks(given, options.tolerance(tol))
        return Abscissa(
            (found.lower + found.upper) / 2, found.lower, found.upper, found.method, given.comm
        )


@with_provenance
def stability(
    model: Model,
    *,
    order: int = 2,
    critical: Ranges | None = None,
    tol: float = DEFAULT_TOL,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Stability:
    """Whether a model is stable, as far as its moment matrices or its loads prove.

    Parameters
    ----------
    model
        The model.
    order
        Also decide which moments up to this order are finite.
    critical
        Find where the answer changes as one parameter moves: ``{"burst": (0.1, 2)}``, or
        "burst=0.1:2".
    tol
        The width allowed for a bracket, relative to the abscissa, or to the least nonzero
        entry of the diagonal if that is greater in size.
    start, engine, threads
        As for `stationary`.

    Returns
    -------
    Stability
        The verdict and its reason. "Unstable" and "undecided" are answers too.

    Raises
    ------
    InputError
        If an option cannot be used.
    NoAnswerError
        If a moment matrix is too large, or a bracket stays too wide.

    Examples
    --------
    >>> sn.stability(sn.jackson(queues={"a": {"arrival": 3, "service": 2}})).stable
    False
    """
    with running.working_on(model, threads):
        comm = running.ranks_for(engine)
        tol = options.tolerance(tol)
        order = options.whole(order, option("order"), 1, options.MAX_ORDER)
        ranges = arguments.intervals(model, critical or {}, option("critical"))
        if len(ranges) > 1:
            raise InputError(f"{option('critical')}: name one parameter")
        result = _judge(model, comm, start, order, tol)
        if not ranges:
            return result
        ((name, (low, high)),) = ranges.items()

        @cache
        def judge(value: float) -> Stability:
            return _judge(with_parameters(model, {name: value}), comm, start, order, tol)

        return replace(result, critical=_changes(judge, name, low, high))


def _judge(model: Model, comm: Comm, start: Start, order: int, tol: float) -> Stability:
    """The verdict from the first of these that decides: finitely many states, the abscissa of the
    first moments, the loads of a network, and queues that nobody can leave."""
    state = starts.state_of(model, start)
    loads: dict[str, float] = {}
    if model.written_rates is not None:
        limited = {*model.capacities, *conserved_limits(model, state)}
        is_finite = len(limited) == len(model.queues)
        reasons = ["the model has finitely many states"] if is_finite else []
        try:
            model, state = affine_form(model, state, mirrors=False)
        except NotAffineError as error:
            reasons.append(f"it is not affine, so it has no moment matrices: {error}")
        if reasons:
            stable = True if is_finite else None
            reason = "; ".join(reasons)
            return Stability(stable, reason, (), loads, None, comm.engine, comm.size, comm)
    orders = () if affine.obstacle(model) else _orders(MomentSystem(model, comm, state, order), tol)
    stable, reason = _by_abscissa(orders[0]) if orders else (None, "")
    network = queueing_network(model)
    by_loads = verdict_by_loads(model, state, analyse(model, state)) if network else None
    if network and by_loads:
        loads = dict(zip(network.queues, by_loads.loads.tolist(), strict=True))
        if not stable:
            stable = by_loads.stable
            reason = by_loads.reason
    elif not stable and (trap := trapping(model, analyse(model, state))):
        stable = False
        reason = trap
    return Stability(stable, reason, orders, loads, None, comm.engine, comm.size, comm)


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


def _by_abscissa(first: Order) -> tuple[bool | None, str]:
    """What the first moments say of stability, and why."""
    if first.finite:
        return (
            True,
            "the first-order abscissa is negative (Fiems, Mandjes and Patch, Proposition 3)",
        )
    if first.lower > 0:
        return None, (
            "the first-order abscissa is positive, so the mean of "
            f"{', '.join(map(repr, first.infinite))} is infinite; "
            "the chain may be ergodic all the same"
        )
    return None, "the bracket of the first-order abscissa holds 0, which decides nothing"


def _changes(judge: _Judge, name: str, low: float, high: float) -> tuple[Critical, ...]:
    """Scan a parameter's range, and close in on each value at which an answer ceases to be proved.

    The answers are stability itself, whose `order` is None, and the finiteness of each order.
    """
    from scipy.optimize import brentq

    def answer(x: float, order: int | None) -> bool | None:
        return judge(x).stable if order is None else judge(x).orders[order - 1].finite

    def margin(x: float, order: int | None, proved: bool) -> float:
        """Negative where the answer is `proved`, and as smooth as the abscissa."""
        orders = judge(x).orders
        size = abs(orders[(order or 1) - 1].upper) if orders else 1.0
        return min(size + 1e-300, 1e300) * (-1 if answer(x, order) is proved else 1)

    found: list[Critical] = []
    points = np.linspace(low, high, _SCAN + 1).tolist()
    resolution = 1e-13 * max(abs(low), abs(high))
    highest = min(len(judge(x).orders) for x in points)
    orders = [None, *range(1, highest + 1)]
    for order, (a, b), proved in product(orders, pairwise(points), (True, False)):
        below = proved if answer(a, order) is proved else None
        above = proved if answer(b, order) is proved else None
        if below is not above:
            x = brentq(margin, a, b, args=(order, proved), xtol=resolution, maxiter=500)
            error = _uncertainty(judge, x, (a, b), order) + resolution
            found.append(Critical(name, x, error, order, below, above))
    return _merged(found)


def _uncertainty(judge: _Judge, x: float, ends: tuple[float, float], order: int | None) -> float:
    """The error of a critical value x: the width of the bracket there, over the abscissa's
    slope."""
    if not judge(x).orders:
        return 0.0
    here, first, last = (judge(at).orders[(order or 1) - 1] for at in (x, *ends))
    slope = abs(last.abscissa - first.abscissa) / (ends[1] - ends[0])
    if 0 < slope < np.inf and np.isfinite(here.upper):
        return (here.upper - here.lower) / slope
    return 0.0


def _merged(changes: list[Critical]) -> tuple[Critical, ...]:
    """Two changes are one if the undecided stretch between them is about as narrow as their
    errors."""
    merged: list[Critical] = []
    for change in sorted(changes, key=lambda c: (c.order or 0, c.value, c.below is None)):
        last = merged[-1] if merged and merged[-1].order == change.order else None
        if last and change.value - last.value <= 4 * (last.error + change.error):
            merged[-1] = replace(
                last,
                value=(last.value + change.value) / 2,
                error=last.error + change.error,
                below=change.below if last.below is None else last.below,
                above=last.above if change.above is None else change.above,
            )
        else:
            merged.append(change)
    return tuple(sorted(merged, key=lambda c: c.value))
