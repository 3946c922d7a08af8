"""The spectral gap of a model or a matrix."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from sparsenet import options, running, steady
from sparsenet.chains import given
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Array
from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.generators.model import Model
from sparsenet.generators.moves import UNLIMITED
from sparsenet.options import MaxQueue, Start
from sparsenet.results import HIDDEN, Result
from sparsenet.solvers.long_run import Classified
from sparsenet.solvers.modes import Mode
from sparsenet.solvers.potential import periods
from sparsenet.solvers.spectrum import slowest_modes
from sparsenet.theory.overload import check_stable
from sparsenet.truncation import boxes
from sparsenet.truncation.stage import Job

MAX_COUNT, _USUAL_COUNT = 500, 4
_MOST_STATES = 300_000  # of a box that is still growing, unless the user sets a limit


@dataclass(frozen=True, eq=False, repr=False)
class Gap(Result):
    """`eigenvalues` are the slowest nonzero ones of Q, or of P - I, and `gap` the least -Re.

    `absolute_gap`, in discrete time, is 1 less the greatest modulus of P's other eigenvalues, and
    `relaxation_time` is 1 over it, or else over the gap. `accuracy` estimates the absolute error of
    the gaps, and `errors` that of each eigenvalue.
    """

    gap: float
    absolute_gap: float | None
    relaxation_time: float
    eigenvalues: Array
    accuracy: float
    errors: tuple[float, ...]
    chain: str
    states: int
    method: str
    engine: str
    ranks: int
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)

    def records(self) -> list[dict[str, Any]]:
        pairs = zip(self.eigenvalues.tolist(), self.errors, strict=True)
        return [{"real": z.real, "imaginary": z.imag, "error": error} for z, error in pairs]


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
    engine: str = "auto",
    threads: int | None = None,
) -> Gap:
    """The `count` slowest eigenvalues, each to the relative error `tol`.

    With no `count`, those of the first four that reach it. A model's box grows until the gap
    settles; with `max_queue` the answer is that box's.
    """
    tol, lasting, kind = options.tolerance(tol), None, "continuous"
    most = _USUAL_COUNT if count is None else options.whole(count, "--count", 1, MAX_COUNT)
    if isinstance(model, Model):
        options.refuse_unused("a model", chain=chain, transpose=transpose)
        with running.working_on(model, threads):
            job = steady.prepare(model, start, max_states, "auto", engine)
            fixed = options.caps(model, max_queue, job.start)
            modes, states = _of_model(job, fixed, most, 1 if count is None else most, tol)
            modes, comm, notes = _accepted(modes, tol, count), job.comm, list[str]()
    else:
        options.refuse_unused("a matrix", max_queue=max_queue is not None, start=start is not None)
        with given.working_on(model, engine, chain, transpose, threads, max_states) as matrix:
            rates, comm, kind, notes = matrix.rates, matrix.comm, matrix.kind, matrix.notes
            is_periodic = _is_periodic(matrix)
            modes, lasting = slowest_modes(
                rates, most, tol, lasting=matrix.is_discrete and not is_periodic
            )
            modes, states = _accepted(modes, tol, count), rates.size
            lasting = Mode(-2 + 0j, 0.0, "exact") if is_periodic else lasting
            if lasting and lasting.error > tol * max(lasting.shrinkage, 0):
                raise ConvergenceError(f"the absolute gap is only known to {lasting.error:.0e}")
    gap = modes[0].decay if modes else math.inf
    absolute = None if kind == "continuous" else min(lasting.shrinkage, gap) if lasting else 1.0
    rate = gap if absolute is None else absolute
    return Gap(
        gap=gap,
        absolute_gap=absolute,
        relaxation_time=1 / rate if rate else math.inf,
        eigenvalues=np.array([mode.value for mode in modes], complex),
        accuracy=max((mode.error for mode in [*modes[:1], lasting] if mode), default=0.0),
        errors=tuple(mode.error for mode in modes),
        chain=kind,
        states=states,
        method=modes[0].method if modes else "none",
        engine=comm.engine,
        ranks=comm.size,
        warnings=running.warn(
            comm, notes + ["no state is ever left, so there is no gap"] * (not modes)
        ),
        comm=comm,
    )


def _is_periodic(matrix: given.GivenChain) -> bool:
    if matrix.loops is None:
        return False
    chain = Classified.of(matrix.rates)
    return bool(periods(matrix.rates, chain.label, chain.is_root, matrix.loops))


def _sharp(modes: list[Mode], tol: float) -> list[Mode]:
    """The leading ones that meet the tolerance; the first in its real part."""
    if modes and modes[0].error > tol * modes[0].decay:
        return []
    return list(takewhile(lambda mode: mode.error <= tol * abs(mode.value), modes))


def _accepted(modes: list[Mode], tol: float, count: int | None) -> list[Mode]:
    sharp = _sharp(modes, tol)
    if len(sharp) < len(modes) and not (sharp and count is None):
        mode, fewer = modes[len(sharp)], f", or --count {len(sharp)}" * bool(sharp)
        raise ConvergenceError(
            f"eigenvalue {len(sharp) + 1} is only known to {mode.error:.0e}, as it is very "
            f"sensitive to rounding; use a larger --tol{fewer}"
        )
    return sharp


def _of_model(
    job: Job, fixed: Mapping[int, int], count: int, needed: int, tol: float
) -> tuple[list[Mode], int]:
    """The change from the last box is added to each error."""
    ceiling, last = boxes.ceilings(job, fixed), list[Mode]()
    if not fixed:
        check_stable(job.model, job.start, job.structure)
    caps = np.where(ceiling < UNLIMITED, ceiling, boxes.first_caps(job) + 4)
    changes = list[float]()
    while True:
        if last and not job.is_limit_chosen:
            job = replace(job, most=min(job.most, _MOST_STATES))
        try:
            chain = job.assemble(boxes.box_states(job, caps))
        except TooManyStatesError:
            raise _unsettled(job, last) from None
        modes = slowest_modes(chain.rates, count, tol / 4, lasting=False)[0]
        if not (free := (chain.farthest > caps) & (caps < ceiling)).any():
            return modes, chain.states.size
        moved = [
            replace(a, error=a.error + abs(a.value - b.value))
            for a, b in zip(modes, last, strict=False)
        ]
        if len(_sharp(moved, tol)) >= needed and _holds_the_mass(job, chain):
            return moved, chain.states.size
        # At best the change falls faster and faster; at the edge of a band of modes, as 1 / n^2.
        changes.append(moved[0].error / (tol * moved[0].decay) if moved else math.inf)
        if (
            len(changes) > 4
            and all(3 < a / b < 5 for a, b in pairwise(changes[-3:]))
            and chain.states.size * changes[-1] ** (free.sum() / 2) > job.most
        ):
            raise _unsettled(job, modes)
        caps, last = (
            np.where(free, np.ceil(boxes.growth(int(free.sum())) * caps), caps).astype(int),
            modes,
        )


def _unsettled(job: Job, modes: list[Mode]) -> TooManyStatesError:
    so_far = f"; the last box had {modes[0].decay:.4g}" if modes else ""
    return TooManyStatesError(
        f"the gap does not settle within {job.most:,} states{so_far}. Use --max-queue for that "
        "of a finite box, a larger --tol, or --max-states to go on"
    )


def _holds_the_mass(job: Job, chain: Any) -> bool:
    """Until it does, the gap may be the environment's in every box, and yet not the model's."""
    return job.solve(chain, job.classify(chain), 1e-8, None).leak < 1e-4
