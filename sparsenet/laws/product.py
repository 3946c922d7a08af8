"""The law of a network whose queues and environment are independent: a product form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.estimate import UNDERFLOW, Estimate
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.event import Load
from sparsenet.generators.expressions.formulas import Formula, apply
from sparsenet.generators.statistics.observables import counter_terms
from sparsenet.laws.independent import Independent
from sparsenet.laws.law import ALWAYS, ModelLaw, Name
from sparsenet.proofs.spelling import expression_of
from sparsenet.solvers.balance import EPSILON
from sparsenet.theory.product_form import Factors

_MOST_LISTED = 1_000_000  # probabilities of one queue
_MOST_LISTED_IN_ALL = 10_000_000


class ProductLaw(ModelLaw):
    """pi(n, k) = theta(k) prod_j xi_j(n_j), held as its factors. No states are listed.

    `tol` is the relative error allowed in a mean, and the probability that the marginals may
    leave out, all together. Every rank holds the whole law.
    """

    def __init__(self, form: Factors, tol: float, comm: Comm) -> None:
        self.model = form.model
        self.form = form
        self.tol = tol
        self.nodes = {name: form.law(j) for j, name in enumerate(form.model.queues)}
        self._comm = comm
        self._variables = Independent(form, list(self.nodes.values()))
        self._means: dict[Formula, Estimate] = {}

    @property
    def comm(self) -> Comm:
        return self._comm

    @cached_property
    def relative_error(self) -> float:
        """The greatest relative error of a mean, a variance, a rate or an environment state."""
        moments = (self.statistic((kind, q)) for kind in ("mean", "variance") for q in self.nodes)
        shares = [moment.error / moment.value for moment in moments if moment.value > 0]
        return max([self.form.error + self.form.environment_error, *shares])

    @property
    def total_variation(self) -> float:
        """A relative change e in the traffic changes xi(n) by the share e (n - mean)."""
        deviation = math.sqrt(sum(node.cumulants[1] for node in self.nodes.values()))
        return self.form.error * deviation / 2 + self.form.environment_error + 4 * EPSILON

    def expect(self, f: Formula) -> Estimate:
        if f not in self._means:
            self._means[f] = self._variables.mean(f, self.tol)
        return self._means[f]

    def table(self, functions: Sequence[Formula], given: Formula = ALWAYS) -> Floats:
        return self._variables.table(functions, given, self.tol * self.chance_of(given).value)

    def statistic(self, name: Name) -> Estimate:
        kind, own = name
        if kind == "measures":
            return self.expect(expression_of(self.model, self.model.measures[own]))
        if kind == "rates":
            return self._rates[own]
        if kind == "gauges":
            return self._gauges[own]
        # xi is an exponential family in log eta, so each cumulant's derivative is the next one.
        cumulant, slope = self.nodes[own].cumulants[kind == "variance" :][:2]
        return Estimate(cumulant, self.form.error * abs(slope) + 16 * EPSILON * cumulant)

    def marginal(self, queue: str) -> tuple[int, Floats]:
        top = min(self._tops[queue], self.most_listed)
        return 0, self.nodes[queue].at(np.arange(top + 1))

    def covariance(self) -> Floats:
        return np.diag([node.cumulants[1] for node in self.nodes.values()])

    def environment(self) -> tuple[Floats, Floats]:
        return self.form.environment, np.full(len(self.form.environment), self.relative_error)

    @cached_property
    def most_listed(self) -> int:
        """The greatest length that any marginal lists, so that they all fit in memory."""
        most = _MOST_LISTED
        while sum(min(top, most) for top in self._tops.values()) > _MOST_LISTED_IN_ALL:
            most //= 2
        return most

    @property
    def cut_short(self) -> list[str]:
        """The queues whose marginals leave out more than their share of the tolerance."""
        return [queue for queue, top in self._tops.items() if top > self.most_listed]

    @cached_property
    def _tops(self) -> dict[str, int]:
        return {name: node.top(self.tol / len(self.nodes)) for name, node in self.nodes.items()}

    @cached_property
    def _rates(self) -> dict[str, Estimate]:
        return self.form.counter_rates()

    @cached_property
    def _gauges(self) -> dict[str, Estimate]:
        """Each is a sum of terms: a function of the environment times one of the queues."""
        theta = self.form.environment
        found = {}
        for name, terms in zip(
            self.model.gauges, counter_terms(self.model, self.model.gauges), strict=True
        ):
            found[name] = Estimate(0.0)
            for factors, rates in terms.items():
                rate = float((theta * rates).sum())
                weight = Estimate(rate, self.form.environment_error * rate)
                found[name] += weight * self._mean_of_product(factors)
        return found

    def _mean_of_product(self, factors: tuple[Load | Formula, ...]) -> Estimate:
        """NaN if the sum is out of reach."""
        if len(factors) == 1 and isinstance(factors[0], Load):
            return self._mean_of_load(factors[0])
        formulas = (f.formula() if isinstance(f, Load) else f for f in factors)
        try:
            return self.expect(reduce(lambda a, b: apply("multiply", a, b), formulas, ALWAYS))
        except NoAnswerError:
            return Estimate(math.nan, math.nan)

    def _mean_of_load(self, load: Load) -> Estimate:
        """Past both tables the load is linear and the law geometric, which has a closed sum."""
        node = self.nodes[self.model.queues[load.queue]]
        last = max(node.last, len(load.table) - 1)
        lengths = np.arange(node.first, last + 1)
        loads = load.at(lengths)
        terms = loads * node.at(lengths)
        tail = node.beyond(last) * (loads[-1] + load.slope * (1 + node.odds))
        mean = float(terms.sum() + tail)
        # A relative change e in the traffic changes xi(n) by the share e (n - E n).
        centre = node.cumulants[0]
        slope = terms @ np.abs(lengths - centre) + tail * (abs(last - centre) + 2 + 2 * node.odds)
        error = float(self.form.error * slope + 16 * EPSILON * mean)
        return Estimate(mean, error if self.form.is_fixed[load.queue] else error + UNDERFLOW)
