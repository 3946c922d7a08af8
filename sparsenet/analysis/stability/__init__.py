"""Whether a model is stable, and which of its moments are finite."""

import math
from functools import cache, partial
from typing import Any

from sparsenet.analysis import scanning
from sparsenet.analysis.stability.verdict import Verdict, judge
from sparsenet.core import options, progress
from sparsenet.core.errors import NoAnswerError
from sparsenet.core.estimate import errors_of, values_of
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.kinds.document import with_parameters
from sparsenet.generators.model import Model
from sparsenet.inputs import arguments, labelled, matrices, running
from sparsenet.inputs.arguments import Ranges
from sparsenet.inputs.starts import Start
from sparsenet.results.moments.stability import Abscissa, Critical, Stability, error_of_bracket
from sparsenet.results.provenance import with_provenance
from sparsenet.solvers.spectral.abscissa import bracket_blocks

_SCAN = 8  # pieces of a parameter's range, at whose ends the verdict is compared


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
        middle = (found.lower + found.upper) / 2
        errors = {"abscissa": error_of_bracket(found.lower, found.upper)}
        return Abscissa(middle, found.lower, found.upper, found.method, given.comm, errors)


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
    """Whether a model is stable, as far as its moment matrices, its loads or its drift prove.

    Parameters
    ----------
    model
        The model.
    order
        Also decide which moments up to this order are finite.
    critical
        Find where the answer changes as a parameter moves: ``{"burst": (0.1, 2)}``, or
        "burst=0.1:2". Of several parameters, each moves alone.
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
        If a moment matrix is too large, a bracket stays too wide, or nothing is decided
        anywhere in a `critical` range.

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
        found = judge(model, comm, start, order, tol)
        changes: list[Critical] = []
        tried = {}
        for name, ends in ranges.items():
            own, tried[name] = _critical(model, comm, start, order, tol, name, ends)
            changes += own
        errors = {
            "orders": [{"abscissa": error_of_bracket(o.lower, o.upper)} for o in found.orders],
            "loads": errors_of(found.loads),
            "critical": [{"value": change.error} for change in changes] if ranges else None,
        }
        return Stability(
            stable=found.stable,
            reason=found.reason,
            orders=found.orders,
            loads=values_of(found.loads),
            critical=tuple(changes) if ranges else None,
            engine=comm.engine,
            ranks=comm.size,
            comm=comm,
            tried=tried,
            errors=errors,
        )


def _critical(
    model: Model,
    comm: Comm,
    start: Start,
    order: int,
    tol: float,
    name: str,
    ends: tuple[float, float],
) -> tuple[list[Critical], int]:
    """Where the verdict or the finiteness of an order changes, and how many values were tried."""

    @cache
    def verdict(value: float) -> Verdict:
        progress.report(f"trying {name} = {value:.6g}")
        return judge(with_parameters(model, {name: value}), comm, start, order, tol)

    def read(value: float, order: int | None) -> scanning.Reading:
        if order is None:
            return _reading(verdict(value))
        orders = verdict(value).orders
        if not orders:
            return None, math.nan
        return orders[order - 1].finite, max(own.upper for own in orders[:order])

    points = scanning.grid(*ends, _SCAN)
    highest = min(len(verdict(x).orders) for x in points)
    found = [
        Critical(name, change.value, change.error, own, change.below, change.above)
        for own in (None, *range(1, highest + 1))
        for change in scanning.changes(partial(read, order=own), points)
    ]
    if not found and all(verdict(x).stable is None for x in points):
        raise NoAnswerError(
            f"{option('critical')}: stability was decided at none of the {len(points)} values of "
            f"{name!r} that were tried. At {ends[0]:g}, {verdict(points[0]).reason}"
        )
    return sorted(found, key=lambda change: change.value), verdict.cache_info().currsize


def _reading(verdict: Verdict) -> scanning.Reading:
    """A load within rounding of 1 counts as 1, and so as unstable; but it brackets no edge."""
    margin = verdict.margin
    if margin is None:
        return verdict.stable, math.nan
    is_rounding = margin.error > 0 and abs(margin.value) <= margin.error
    return None if is_rounding else verdict.stable, margin.value
