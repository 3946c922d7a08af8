"""Recognising a model with no stationary law, and saying why a set of states is out of reach."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sparsenet.core.errors import NoAnswerError, TooManyStatesError, UnstableError
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import NotAffineError, affine_form
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.theory.tail_estimate import TailEstimate, tail_estimate
from sparsenet.truncation import probes
from sparsenet.truncation.space import StateSpace

_FEW_PHASES = 100  # of a model with formulas, up to which every solve may look for its moments


def _closed_form(space: StateSpace, *, mirrors: bool) -> tuple[Model, State] | None:
    """The model with plain events and its start, if its moment equations close."""
    model = space.model
    start = space.start
    try:
        if model.written_rates is not None:
            model, start = affine_form(model, start, mirrors=mirrors)
    except NotAffineError:
        return None
    return None if affine.obstacle(model) else (model, start)


def or_else(space: StateSpace) -> str:
    """A sentence to end a refusal with, if the model allows another way."""
    if lines := space.model.lines:
        return f". Note that {max(lines, key=lambda line: line.places).caveat}"
    closes = _closed_form(space, mirrors=True) is not None
    return ". Its moment equations close, so moments gives exact ones with no states" * closes


def _estimate(space: StateSpace) -> TailEstimate | None:
    model = space.model
    if not model.has_formulas:
        return space.tail_estimate
    phases = math.prod(most + 1 for most in model.capacities.values())
    is_cheap = phases <= _FEW_PHASES and len(model.capacities) < len(model.queues)
    form = _closed_form(space, mirrors=False) if is_cheap else None
    return form and tail_estimate(*form)


def check_bulk(space: StateSpace, tolerance: Tolerance) -> None:
    """Refuse at once a model whose covariance shows that no set within the limit can do."""
    found = _estimate(space)
    if found and found.bulk > space.run.most_states and tolerance.tol < found.chance / 100:
        raise TooManyStatesError(
            f"the tolerance {tolerance.tol:.1e} needs more than {space.run.limit}: by its "
            "covariance, the "
            f"bulk of the distribution alone spans an estimated {found.bulk:.0e} or more. Use "
            f"moments, which is exact and needs no states; or {option('max_queue')} for a finite "
            "box"
        )


def unstable(cause: str) -> UnstableError:
    return UnstableError(
        f"{cause}, so there is no stationary distribution. Lower its load or give it a limit; "
        f"solve with {option('max_queue')} takes a finite box all the same"
    )


def check_length(space: StateSpace, length: int) -> None:
    if length > probes.ENDLESS:
        raise TooManyStatesError(
            f"a queue holds up to {length:,} customers, past the {probes.ENDLESS:,} that a "
            f"truncation can span{or_else(space) or '. Start it lower'}"
        )


def check_rise(prover: Prover) -> None:
    """Raise if some queues rise on average in every state."""
    if rise := prover.rise:
        names = ", ".join(map(repr, rise.queues))
        subject = (
            f"queues {names} are overloaded: a weighted mean of them"
            if rise.queues[1:]
            else f"queue {names} is overloaded: it"
        )
        how = (
            f"is proved to grow by {rise.drift:.3g} or more in a unit of time"
            if rise.is_proved
            else "gains as fast as it loses"
        )
        raise unstable(f"{subject} {how}")


@contextmanager
def of_box(space: StateSpace, is_fixed: bool) -> Iterator[None]:
    try:
        yield
    except TooManyStatesError as cause:
        if "2^62" in str(cause):
            raise TooManyStatesError(f"{cause}{or_else(space)}") from None
        box = f"the box has more than {space.run.limit}; use a smaller {option('max_queue')}"
        raise TooManyStatesError(
            box
            if is_fixed
            else f"even the first truncation is over {space.run.limit}{or_else(space)}"
        ) from None


def no_proof(tolerance: Tolerance, reason: str | None) -> NoAnswerError:
    return NoAnswerError(
        f"no proof of {tolerance.tol:.1e} was found: {reason}. Without {option('prove', True)} the "
        "answer is given as it is"
    )


def out_of_reach(
    space: StateSpace, last: StageErrors | None, tolerance: Tolerance, is_power_law: bool
) -> TooManyStatesError:
    """Collective."""
    if not last:
        return TooManyStatesError(
            f"the states around the bulk are over {space.run.limit}{or_else(space)}"
        )
    states = last.stage.states
    exits = last.stage.chain.exits
    if (
        space.model.lines
    ):  # whose states grow so fast that the error falls as a power of their number
        return TooManyStatesError(
            f"the states that can be held do not reach the tolerance: {states.size:,} leave an "
            f"error near {last.truncation:.0e}. Use a larger {option('tol')}{or_else(space)}"
        )
    j = int(np.argmax(space.comm.sum(last.costs().outside @ (exits.lengths > states.extent))))
    reached = (
        f"{states.size:,} states leave an error near {last.truncation:.0e}, most of it from queue "
        f"{space.model.queues[j]!r}, at {states.extent[j]:,} customers"
    )
    if is_power_law:
        return TooManyStatesError(
            f"the truncation does not settle: {reached}. It has a power-law tail, or no stationary "
            f"distribution at all. Use a larger {option('tol')}, or {option('max_queue')} for a "
            f"finite box{or_else(space)}"
        )
    goal = f"the tolerance {tolerance.tol:.1e}"
    loosen = option("tol")
    if last.excess <= 1:
        goal = "a second mode that lies far out"
        reached = f"{states.size:,} states hold only the first"
    elif 2 * last.truncation <= tolerance.tol:
        goal, loosen = (
            (f"a proof of {goal}", loosen)
            if tolerance.prove
            else (f"{option('rtol')} {tolerance.relative:g}", option("rtol"))
        )
    has_mean = (found := _estimate(space)) and np.isfinite(found.means).all()
    doubt = "The model may be unstable. " * bool(last.truncation > 0.1 and not has_mean)
    return TooManyStatesError(
        f"{goal} needs more than {space.run.limit}: {reached}. {doubt}Use a larger {loosen}, "
        f"{option('max_queue')} for a finite box, or more memory and {option('max_states')}"
        f"{or_else(space)}"
    )
