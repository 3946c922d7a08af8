"""The spectral gap of a model or a matrix."""

import math
from itertools import takewhile
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.inputs import running
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.starts import Start
from sparsenet.queries.spectrum import truncated_modes
from sparsenet.results.gap import Gap
from sparsenet.results.provenance import with_provenance
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.graph.potential import periods
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.spectrum import slowest_modes
from sparsenet.solvers.stationary.long_run import Classified
from sparsenet.sources.matrix import MatrixSource
from sparsenet.sources.model import state_space
from sparsenet.sources.opening import open_source
from sparsenet.theory.overload import check_stable
from sparsenet.truncation.space import StateSpace

MAX_COUNT = 500
_USUAL_COUNT = 4


@with_provenance
def spectral_gap(
    model: Any,
    *,
    count: int | None = None,
    tol: float = 1e-6,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    chain: str | None = None,
    transpose: bool = False,
    values: str | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Gap:
    """The slowest nonzero eigenvalues of Q, or of P - I, and the relaxation time.

    Parameters
    ----------
    model
        A matrix; or a model, whose box grows until the gap settles.
    count
        How many eigenvalues. By default those of the first four that reach `tol`.
    tol
        The relative error allowed in each.
    max_queue
        Answer for this box.
    max_states, start, chain, transpose, values, engine, threads
        As for `stationary`.

    Returns
    -------
    Gap
        The eigenvalues, slowest first, with their errors.

    Raises
    ------
    InputError
        If the matrix or an option cannot be used.
    NoAnswerError
        If the eigenvalues miss the tolerance, or the gap does not settle.

    Examples
    --------
    >>> round(sn.spectral_gap([[0.7, 0.3], [0.1, 0.9]]).gap, 9)
    0.4
    """
    tol = options.tolerance(tol)
    subdominant = None
    kind = "continuous"
    period = 1
    most = _USUAL_COUNT if count is None else options.whole(count, option("count"), 1, MAX_COUNT)
    if isinstance(model, Model):
        options.refuse_unused("a model", chain=chain, transpose=transpose, values=values)
        with running.working_on(model, threads):
            space = state_space(model, start, max_queue, max_states, "auto", engine)
            modes, box = _of_model(space, most, 1 if count is None else most, tol)
            modes = _accepted(modes, tol, count)
            comm = space.comm
            notes = list[str]()
            states = box.states.size
            if model.is_discrete:
                kind = "discrete"
                _, subdominant, period = _of_chain(box.rates, box.loops, 1, tol)
    else:
        options.refuse_unused("a matrix", max_queue=max_queue is not None, start=start is not None)
        with open_source(
            model,
            max_states=max_states,
            chain=chain,
            transpose=transpose,
            values=values,
            engine=engine,
            threads=threads,
        ) as opened:
            assert isinstance(opened, MatrixSource)
            matrix = opened.matrix
            matrix.require_unit()
            matrix.note_kind("the relaxation time")
            comm = matrix.comm
            kind = matrix.kind
            notes = matrix.notes
            states = matrix.rates.size
            modes, subdominant, period = _of_chain(
                matrix.rates, matrix.chain.loops, most, tol, count
            )
    notes = notes + _periodic(period)
    gap = modes[0].decay if modes else math.inf
    absolute = (
        None if kind == "continuous" else min(subdominant.modulus_gap, gap) if subdominant else 1.0
    )
    rate = gap if absolute is None else absolute
    return Gap(
        gap=gap,
        absolute_gap=absolute,
        relaxation_time=1 / rate if rate else math.inf,
        eigenvalues=np.array([mode.value for mode in modes], complex),
        accuracy=max((mode.error for mode in [*modes[:1], subdominant] if mode), default=0.0),
        errors=tuple(mode.error for mode in modes),
        chain=kind,
        states=states,
        method=modes[0].method if modes else "none",
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, notes + ["no state is ever left, so there is no gap"] * (not modes)),
        comm=comm,
        period=period if kind == "discrete" else None,
    )


def _of_chain(
    rates: RowBlock, loops: Floats | None, most: int, tol: float, count: int | None = None
) -> tuple[list[Mode], Mode | None, int]:
    """The slowest modes; and with discrete time's `loops`, the subdominant one and the period."""
    order, rates = ordering.improved(rates)
    period = 1 if loops is None else _period(rates, order.forward(loops))
    is_needed = loops is not None and period == 1
    modes, subdominant = slowest_modes(rates, most, tol, with_subdominant=is_needed)
    modes = _accepted(modes, tol, count)
    subdominant = Mode(-2 + 0j, 0.0, "exact") if period > 1 else subdominant
    if subdominant and subdominant.error > tol * max(subdominant.modulus_gap, 0):
        raise ConvergenceError(f"the absolute gap is only known to {subdominant.error:.0e}")
    return modes, subdominant, period


def _period(rates: RowBlock, loops: Floats) -> int:
    """The greatest of a closed class."""
    chain = Classified.of(rates)
    return max(periods(rates, chain.label, chain.is_root, loops), default=1)


def _periodic(period: int) -> list[str]:
    note = (
        f"the chain is periodic, with period {period}: its distribution never converges, so the "
        "absolute gap is 0 and the relaxation time infinite. Time averages converge as the gap says"
    )
    return [note] * (period > 1)


def _sharp(modes: list[Mode], tol: float) -> list[Mode]:
    """The leading ones that meet the tolerance; the first in its real part."""
    if modes and modes[0].error > tol * modes[0].decay:
        return []
    return list(takewhile(lambda mode: mode.error <= tol * abs(mode.value), modes))


def _accepted(modes: list[Mode], tol: float, count: int | None) -> list[Mode]:
    sharp = _sharp(modes, tol)
    if len(sharp) < len(modes) and not (sharp and count is None):
        mode = modes[len(sharp)]
        fewer = f", or {option('count', len(sharp))}" * bool(sharp)
        raise ConvergenceError(
            f"eigenvalue {len(sharp) + 1} is only known to {mode.error:.0e}, as it is very "
            f"small or sensitive to rounding; use a larger {option('tol')}{fewer}"
        )
    return sharp


def _of_model(
    space: StateSpace, count: int, needed: int, tol: float
) -> tuple[list[Mode], TruncatedChain]:
    if not space.caps:
        check_stable(space.model, space.start, space.structure)
    return truncated_modes(space, count, tol, lambda modes: len(_sharp(modes, tol)) >= needed)
