"""The spectral gap of a model or a matrix."""

import math
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate
from sparsenet.core.notes import warn
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.starts import Start
from sparsenet.queries.spectrum.finite import EDGE, FiniteSpectrum, Spectrum
from sparsenet.queries.spectrum.of_model import model_spectrum
from sparsenet.results.gap import Gap
from sparsenet.results.provenance import with_provenance
from sparsenet.route.loop import answer
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.sources.base import ChainSource
from sparsenet.sources.model import ModelSource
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

    The gap of an infinite model is the bottom of its whole spectrum: the slowest isolated
    eigenvalue, or else the edge of the continuous spectrum, which the rates far out decide.

    Parameters
    ----------
    model
        A matrix or a model.
    count
        How many eigenvalues. By default four are sought, and those that meet `tol` are given. The
        list ends early if it reaches the edge of a continuous spectrum.
    tol
        The relative error allowed in each.
    max_queue
        Give the eigenvalues of this box of a model, in place of the model's own.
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
        If the eigenvalues miss the tolerance, the model is unstable, or the edge of its continuous
        spectrum cannot be found.

    Examples
    --------
    >>> round(sn.spectral_gap([[0.7, 0.3], [0.1, 0.9]]).gap, 9)
    0.4
    """
    tolerance = Tolerance.checked(tol)
    if count is None:
        count = _USUAL_COUNT
        needed = 1
    else:
        count = options.whole(count, option("count"), 1, MAX_COUNT)
        needed = count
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
        if isinstance(source, ModelSource):
            spectrum = model_spectrum(source.space, count, needed, tolerance)
        else:
            spectrum = answer(source, FiniteSpectrum(count), tolerance)
        return _result(source, spectrum, _accepted(spectrum, tolerance.tol, needed))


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


def _absolute_gap(spectrum: Spectrum, gap: Estimate) -> Estimate:
    """1 less the greatest modulus of the other eigenvalues of P; 1 if there are none."""
    mode = spectrum.subdominant
    if spectrum.period > 1:
        return Estimate(0.0)
    if mode is None:
        return gap if spectrum.edge else Estimate(1.0)
    value = min(mode.modulus_gap, gap.value)
    return Estimate(value, max(mode.error, gap.error) + 4 * EPSILON * abs(mode.value))


def _reciprocal(rate: Estimate) -> Estimate:
    if not rate.value:
        return Estimate(math.inf, math.inf if rate.error else 0.0)
    if math.isinf(rate.value):
        return Estimate(0.0)
    time = 1 / rate
    return Estimate(time.value, time.error + EPSILON * time.value)


def _result(source: ChainSource, spectrum: Spectrum, modes: list[Mode]) -> Gap:
    gap = Estimate(modes[0].decay + 0.0, modes[0].error) if modes else Estimate(math.inf)
    absolute_gap = _absolute_gap(spectrum, gap) if source.is_discrete else None
    time = _reciprocal(absolute_gap or gap)
    notes = list(source.notes)
    if spectrum.period > 1:
        notes.append(
            f"the chain is periodic, with period {spectrum.period}: its distribution never "
            "converges, so the absolute gap is 0 and the relaxation time infinite. Time averages "
            "converge as the gap says"
        )
    if not modes:
        notes.append("no state is ever left, so there is no gap")
    elif not gap.value:
        notes.append(
            "the decay rate tends to 0 as a queue grows, as with a heavy tail, so the gap cannot "
            "be told from 0, nor the relaxation time from infinity"
        )
    return Gap(
        gap=gap.value,
        absolute_gap=absolute_gap.value if absolute_gap else None,
        relaxation_time=time.value,
        eigenvalues=np.array([mode.value for mode in modes], complex),
        accuracy=max(gap.error, absolute_gap.error if absolute_gap else 0.0),
        errors=tuple(mode.error for mode in modes),
        chain="discrete" if source.is_discrete else "continuous",
        states=spectrum.states,
        method=modes[0].method if modes else "none",
        engine=source.comm.engine,
        ranks=source.comm.size,
        warnings=warn(source.comm, notes),
        comm=source.comm,
        period=spectrum.period if source.is_discrete else None,
        gap_error=gap.error,
        absolute_gap_error=absolute_gap.error if absolute_gap else None,
        relaxation_time_error=time.error,
        ends_at_edge=bool(modes) and modes[-1].method == EDGE,
        is_of_box=source.uncapped is not None,
    )
