"""Holding an exact distribution against theory, and approximations against it."""

import os

from sparsenet.analysis.validation import checks, comparison, scaling
from sparsenet.core import options
from sparsenet.core.errors import InputError, NoAnswerError, UnstableError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.model import Model, State
from sparsenet.inputs import approximation, arguments, running
from sparsenet.inputs.arguments import MaxQueue, Reals
from sparsenet.inputs.starts import Start
from sparsenet.queries.in_time.snapshots import snapshot_at
from sparsenet.queries.long_run import of_model
from sparsenet.results.distributions.model import Distribution
from sparsenet.results.provenance import with_provenance
from sparsenet.results.validation import Check, Validation
from sparsenet.sources import lumping
from sparsenet.sources.model import state_space
from sparsenet.truncation.space import StateSpace

# A box whose own error is above this cannot confirm anything.
_COARSEST = 0.01


@with_provenance
def validate(
    model: Model,
    *,
    scale: Reals | None = None,
    alpha: float = 1.0,
    against: str | os.PathLike[str] | None = None,
    time: float | None = None,
    tol: float = DEFAULT_TOL,
    rtol: float | None = None,
    prove: bool | None = None,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Start = None,
    method: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
) -> Validation:
    """Solve a model, and hold the answer against every independent route that applies.

    A Jackson network is compared state by state with its product form. Other kinds must balance
    their flows, and agree with their exact moments and with closed forms such as the BCMP product
    form.

    Parameters
    ----------
    model
        The model.
    scale, alpha
        Also solve with arrivals `scale` times as fast and the environment ``scale ** alpha`` times,
        and score each classical approximation there.
    against
        Score the distribution, marginals or samples in this CSV or NPZ file.
    time
        Solve at this time as `transient` does, not in the steady state.
    prove, rtol
        As for `stationary`; not with `time`.
    tol, max_queue, max_states, start, method, engine, threads
        As for `stationary`.

    Returns
    -------
    Validation
        The checks, the scores and the solution. A check that fails raises nothing.

    Raises
    ------
    InputError, NoAnswerError
        As `stationary` does.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> sn.validate(model).check("product-form").holds
    True
    """
    with running.working_on(model, threads):
        tol = options.tolerance(tol)
        alpha = arguments.real(alpha, option("alpha"))
        time = None if time is None else arguments.real(time, option("time"), 0)
        scales = [] if scale is None else sorted(set(arguments.reals(scale, option("scale"), 1e-9)))
        if scales and (max_queue is not None or abs(alpha) > 20):
            raise InputError(
                f"{option('scale')} needs an {option('alpha')} from -20 to 20, and no "
                f"{option('max_queue')}"
            )
        options.refuse_unused(
            "a model whose rates are formulas", scale=scales and model.has_formulas
        )
        if time is not None:
            options.refuse_unused(
                "a distribution in time", rtol=rtol is not None, prove=bool(prove)
            )
        tolerance = Tolerance.checked(tol, rtol, prove)
        model = model if time is not None else lumping.for_long_run(model, start)
        laws = None if against is None else approximation.read(against, model, time)
        space = state_space(model, start, None, max_states, method, engine)

        def solve(other: Model, begin: State) -> Distribution:
            case = state_space(other, begin, max_queue, max_states, method, engine)
            if time is not None:
                return snapshot_at(case, max_queue, time, Tolerance(tol))
            return of_model.solve(
                case, tolerance if other is model else Tolerance(tol, prove=False)
            )

        solution = solve(model, space.start)
        if solution.accuracy.truncation is None:
            raise UnstableError("the model has no stationary distribution to validate")
        found = _checks(space, solution, time, tol)
        scores, notes = (
            scaling.approximations(model, space.start, scales, alpha, time, solve)
            if scales
            else ([], [])
        )
        if laws and against:
            scores.append(comparison.score(os.path.basename(against), laws, solution))
        notes_so_far = getattr(solution, "warnings", ())
        return Validation(
            all(c.holds for c in found),
            found,
            tuple(scores),
            solution,
            notes_so_far + warn(space.comm, notes),
        )


def _checks(
    space: StateSpace, solution: Distribution, time: float | None, tol: float
) -> tuple[Check, ...]:
    # The accuracy is an estimate, trusted to a factor of three.
    tolerance = max(tol, 3 * solution.accuracy.total)
    found = tuple(
        checks.stationary(space, solution, tolerance)
        if time is None
        else checks.in_time(space, solution, time, tolerance)
    )
    if all(check.holds for check in found) and tolerance > max(_COARSEST, 3 * tol):
        raise NoAnswerError(
            f"the box is about {solution.accuracy.truncation:.0e} from the model, too far to "
            f"confirm anything; raise {option('max_queue')} or leave it out"
        )
    return found
