"""A model's results by dotted name, such as `mean.a` or `rates.lost`, as its parameters vary."""

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from sparsenet.analysis.affine import moments
from sparsenet.core.errors import ConvergenceError, InputError, SparsenetWarning
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.measures import dotted
from sparsenet.generators.model import Model
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import required_form
from sparsenet.inputs import running, starts
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.starts import Start
from sparsenet.queries.in_time.snapshots import snapshot_at
from sparsenet.queries.long_run import of_model
from sparsenet.queries.long_run.truncated.stage import WarmStart
from sparsenet.queries.response import stays
from sparsenet.queries.response.law import response_time
from sparsenet.queries.stopped.durations import CdfRequest
from sparsenet.results.distributions.model import Distribution
from sparsenet.results.moments.exact import MomentStatistics
from sparsenet.results.views.performance import flattened
from sparsenet.sources import lumping
from sparsenet.sources.model import state_space
from sparsenet.truncation.space import StateSpace

_PERFORMANCE = ("performance", "system", "by_class")  # the tables of a queueing network's result
_MOST_ENVIRONMENTS = 64  # states, up to which the probability of each is a result

Values = dict[str, float]  # by dotted name


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Computes the results of one model after another, in the steady state or at `time`.

    The options are those of `stationary`. `sharing` is the number of processes that do so side by
    side on one machine. Each set of results has its error under "accuracy", and gives no warnings,
    which would be repeated at every point.
    """

    time: float | None
    tol: float
    start: Start
    max_queue: MaxQueue = None
    max_states: int | None = None
    method: str = "auto"
    engine: str = "scipy"
    sharing: int = 1
    warm_start: WarmStart = field(default_factory=WarmStart)

    def exact(self, model: Model, order: int = 2) -> Values:
        """The results that exact moments give. Raises InputError if the model has none."""
        if self.time is not None:
            return self._exact_at(self.time, model, order)
        with _no_warnings():
            found = moments.moments(
                model, order=order, tol=self.tol, start=self.start, engine=self.engine
            )
        loss = _prefixed("loss", vars(found.loss)) if found.loss else {}
        return _named(found) | loss | {"accuracy": found.accuracy["relative"]}

    def _exact_at(self, time: float, model: Model, order: int) -> Values:
        """Unlike `moments`, this skips the steady state."""
        model, state = required_form(model, starts.state_of(model, self.start), mirrors=True)
        if why := affine.obstacle(model):
            raise InputError(f"the moment equations do not close, as {why}")
        comm = running.ranks_for(self.engine)
        (at,), error = moments.at_times(model, comm, state, order, [time], None, self.tol)
        if error > self.tol:
            raise ConvergenceError(f"the moments only reached a relative error of {error:.0e}")
        counts = {f"counts.{name}": count.mean for name, count in at.counts.items()}
        counts |= {f"counts.{name}.variance": count.variance for name, count in at.counts.items()}
        return _named(at) | counts | _prefixed("integrals", at.integrals) | {"accuracy": error}

    def solved(self, model: Model) -> Values:
        """The results of the model's distribution. A stationary solve starts from the last one."""
        found: Distribution
        if self.time is None:
            space = self._space(lumping.for_long_run(model, self.start), self.max_queue)
            with _no_warnings():
                found = of_model.solve(space, Tolerance(self.tol, prove=False), self.warm_start)
        else:
            space = self._space(model, self.max_queue)
            found = snapshot_at(space, self.max_queue, self.time, Tolerance(self.tol))
        error = math.nan if found.accuracy.truncation is None else found.accuracy.total
        tables = {key: getattr(found, key, None) or {} for key in _PERFORMANCE}
        return _named(found) | dict(flattened(tables)) | {"accuracy": error, "states": found.states}

    def percentiles(self, model: Model, names: Iterable[str]) -> Values:
        """The percentiles of response times with names such as `response.p99` and `wait.X.p95`."""
        found = {"accuracy": 0.0}
        model = stays.limited(model, self.max_queue)
        for name in names:
            stay, share = stays.named_percentile(model, name)
            space = self._space(lumping.for_stay(model, stay, self.start))
            asked = CdfRequest.checked(None, share)
            with _no_warnings():
                law = response_time(space, stay, asked, asked.tolerance(self.tol), is_drawn=False)
            (found[name],) = law.percentiles.values()
            found["accuracy"] = max(found["accuracy"], sum(law.accuracy.values()))
        return found

    def _space(self, model: Model, max_queue: MaxQueue = None) -> StateSpace:
        """The processes that work side by side share the memory."""
        space = state_space(model, self.start, max_queue, self.max_states, self.method, self.engine)
        if space.run.is_limit_chosen:
            return space
        return space.limited_to(space.run.most_states // self.sharing)


def _no_warnings() -> AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=SparsenetWarning)


def _named(found: Distribution | MomentStatistics) -> Values:
    """The statistics that a distribution and exact moments both have."""
    values = {f"mean.{name}": queue.mean for name, queue in found.queues.items()}
    values |= {f"variance.{name}": queue.variance for name, queue in found.queues.items()}
    values |= _prefixed("rates", found.rates)
    values |= {dotted(name): mean for name, mean in found.measures.items()}
    if 1 < len(found.environment) <= _MOST_ENVIRONMENTS:
        values |= _prefixed("environment", found.environment)
    return values


def _prefixed(prefix: str, values: Mapping[str, float]) -> Values:
    return {f"{prefix}.{name}": value for name, value in values.items()}
