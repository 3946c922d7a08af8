"""The spectral gap of a model or a matrix."""

import math
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.starts import Start
from sparsenet.queries.spectrum import SlowestModes, Spectrum
from sparsenet.results.gap import Gap
from sparsenet.results.provenance import with_provenance
from sparsenet.route.loop import answer
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.sources.base import ChainSource
from sparsenet.sources.opening import open_source

MAX_COUNT = 500  # the most eigenvalues that may be asked for
_USUAL_COUNT = 4  # so many are sought if the user names no count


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
        How many eigenvalues. By default four are sought, and those that meet `tol` are given.
    tol
        The relative error allowed in each.
    max_queue
        Give the eigenvalues of this box of a model, and do not grow it.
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
    tolerance = Tolerance.checked(tol)
    if count is None:
        query = SlowestModes(_USUAL_COUNT, needed=1)
    else:
        count = options.whole(count, option("count"), 1, MAX_COUNT)
        query = SlowestModes(count, needed=count)
    with open_source(
        model,
        start=start,
        max_queue=max_queue,
        max_states=max_states,
        chain=chain,
        transpose=transpose,
        values=values,
        engine=engine,
        threads=threads,
        model_only={"start": start is not None},
    ) as source:
        source.require_unit()
        source.note_kind("the relaxation time")
        spectrum = answer(source, query, tolerance)
        return _result(source, spectrum, _accepted(spectrum, tolerance.tol, query.needed))


def _accepted(spectrum: Spectrum, tol: float, needed: int) -> list[Mode]:
    """The modes that meet the tolerance. Raises if one of the first `needed` misses it."""
    accurate = spectrum.accurate_modes(tol)
    if len(accurate) < min(needed, len(spectrum.modes)):
        mode = spectrum.modes[len(accurate)]
        fewer = f", or {option('count', len(accurate))}" if accurate else ""
        raise ConvergenceError(
            f"eigenvalue {len(accurate) + 1} is only known to {mode.error:.0e}, as it is very "
            f"small or sensitive to rounding; use a larger {option('tol')}{fewer}"
        )
    if spectrum.subdominant and not spectrum.has_absolute_gap(tol):
        error = spectrum.subdominant.error
        raise ConvergenceError(f"the absolute gap is only known to {error:.0e}")
    return accurate


def _result(source: ChainSource, spectrum: Spectrum, modes: list[Mode]) -> Gap:
    subdominant = spectrum.subdominant
    gap = modes[0].decay if modes else math.inf
    absolute_gap = None
    if source.is_discrete:
        absolute_gap = min(subdominant.modulus_gap, gap) if subdominant else 1.0
    rate = gap if absolute_gap is None else absolute_gap
    notes = list(source.notes)
    if spectrum.period > 1:
        notes.append(
            f"the chain is periodic, with period {spectrum.period}: its distribution never "
            "converges, so the absolute gap is 0 and the relaxation time infinite. Time averages "
            "converge as the gap says"
        )
    if not modes:
        notes.append("no state is ever left, so there is no gap")
    return Gap(
        gap=gap,
        absolute_gap=absolute_gap,
        relaxation_time=1 / rate if rate else math.inf,
        eigenvalues=np.array([mode.value for mode in modes], complex),
        accuracy=max((mode.error for mode in [*modes[:1], subdominant] if mode), default=0.0),
        errors=tuple(mode.error for mode in modes),
        chain="discrete" if source.is_discrete else "continuous",
        states=spectrum.states,
        method=modes[0].method if modes else "none",
        engine=source.comm.engine,
        ranks=source.comm.size,
        warnings=warn(source.comm, notes),
        comm=source.comm,
        period=spectrum.period if source.is_discrete else None,
    )
