"""Whether a model is stable, and which of its moments are finite."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import InputError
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

_SCAN = 8  # pieces of a range in which a change is looked for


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
        The width allowed for the bracket; relative, if the abscissa is past 1 in size.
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
        The width allowed for a bracket; relative, if the abscissa is past 1 in size.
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
        for name, ends in ranges.items():
            judge = cache(
                lambda x, name=name: _judge(
                    with_parameters(model, {name: x}), comm, start, order, tol
                )
            )
            result = replace(result, critical=_changes(judge, name, *ends))
        return result


def _judge(model: Model, comm: Comm, start: Start, order: int, tol: float) -> Stability:
    state = starts.state_of(model, start)
    loads = dict[str, float]()
    if model.written_rates is not None:
        stable = None
        reason = ""
        if {*model.capacities, *conserved_limits(model, state)} == set(range(len(model.queues))):
            stable = True
            reason = "the model has finitely many states"
        try:
            model, state = affine_form(model, state, mirrors=False)
        except NotAffineError as error:
            reason += (
                "; " * bool(reason) + f"it is not affine, so it has no moment matrices: {error}"
            )
        if reason:
            return Stability(stable, reason, (), loads, None, comm.engine, comm.size, comm)
    is_affine = not affine.obstacle(model)
    orders = _orders(MomentSystem(model, comm, state, order), tol) if is_affine else ()
    stable, reason = _by_abscissa(orders[0]) if orders else (None, "")
    network = queueing_network(model)
    if network and (verdict := verdict_by_loads(model, state, analyse(model, state))):
        loads = dict(zip(network.queues, verdict.loads.tolist(), strict=True))
        stable, reason = (stable, reason) if stable else (verdict.stable, verdict.reason)
    elif not stable and (trapped := trapping(model, analyse(model, state))):
        stable = False
        reason = trapped
    return Stability(stable, reason, orders, loads, None, comm.engine, comm.size, comm)


def _orders(system: MomentSystem, tol: float) -> tuple[Order, ...]:
    found = system.finiteness(tol)
    basis = system.basis
    orders = []
    infinite, undecided = (
        system.comm.max(rows.reshape(-1, len(basis)).any(axis=0).astype(int)).astype(bool)
        for rows in (found.infinite, found.undecided)
    )
    for order, blocks in enumerate(found.blocks, 1):
        groups = system.model.groups.items()
        names = tuple(q for q, js in groups if any(infinite[basis.index[(j,) * order]] for j in js))
        span = slice(basis.starts[order + 1])
        finite = False if infinite[span].any() else None if undecided[span].any() else True
        middle = (blocks.lower + blocks.upper) / 2
        orders.append(
            Order(order, middle, blocks.lower, blocks.upper, finite, names, blocks.method)
        )
    return tuple(orders)


def _by_abscissa(first: Order) -> tuple[bool | None, str]:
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


def _changes(
    judge: Callable[[float], Stability], name: str, low: float, high: float
) -> tuple[Critical, ...]:
    """Scan the range, and close in on each point at which something ceases to be proved."""
    from scipy.optimize import brentq

    def answer(x: float, order: int | None) -> bool | None:
        return judge(x).stable if order is None else judge(x).orders[order - 1].finite

    def margin(x: float, order: int | None, proved: bool) -> float:
        """Negative where the answer is `proved`, and as smooth as the abscissa."""
        orders = judge(x).orders
        size = abs(orders[(order or 1) - 1].upper) if orders else 1.0
        return min(size + 1e-300, 1e300) * (-1 if answer(x, order) is proved else 1)

    found = list[Critical]()
    points = np.linspace(low, high, _SCAN + 1).tolist()
    error = 1e-13 * max(abs(low), abs(high))
    count = min(len(judge(x).orders) for x in points)
    for order in [None, *range(1, count + 1)]:
        for (a, b), proved in ((pair, p) for pair in pairwise(points) for p in (True, False)):
            below, above = answer(a, order), answer(b, order)
            if below is not above and proved in (below, above):
                x = brentq(margin, a, b, args=(order, proved), xtol=error, maxiter=500)
                below = below if below is proved else None
                above = above if above is proved else None
                found.append(
                    Critical(
                        name, x, _uncertainty(judge, x, (a, b), order) + error, order, below, above
                    )
                )
    return _merged(found)


def _uncertainty(
    judge: Callable[[float], Stability], x: float, ends: tuple[float, float], order: int | None
) -> float:
    """The width of the bracket at x, over the slope of the abscissa."""
    if not judge(x).orders:
        return 0.0
    here, first, last = (judge(at).orders[(order or 1) - 1] for at in (x, *ends))
    slope = abs(last.abscissa - first.abscissa) / (ends[1] - ends[0])
    return (
        (here.upper - here.lower) / slope if 0 < slope < np.inf and np.isfinite(here.upper) else 0.0
    )


def _merged(changes: list[Critical]) -> tuple[Critical, ...]:
    """Two changes around an undecided stretch that is no wider than their errors are one."""
    merged: list[Critical] = []
    for change in sorted(changes, key=lambda c: (c.order or 0, c.value, c.below is None)):
        last = merged[-1] if merged else None
        if (
            last
            and last.order == change.order
            and change.value - last.value <= 4 * (last.error + change.error)
        ):
            ends = (
                (change.below if last.below is None else last.below),
                (last.above if change.above is None else change.above),
            )
            merged[-1] = replace(
                last,
                value=(last.value + change.value) / 2,
                error=last.error + change.error,
                below=ends[0],
                above=ends[1],
            )
        else:
            merged.append(change)
    return tuple(sorted(merged, key=lambda c: c.value))
