"""The product form of a Jackson network in a random environment, with no states built."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.errors import InputError, TooManyStatesError
from sparsenet.core.estimate import UNDERFLOW, Estimate
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL
from sparsenet.generators.kinds.theories import jackson_network
from sparsenet.generators.model import Model, State
from sparsenet.inputs import running, starts
from sparsenet.inputs.starts import Start
from sparsenet.laws.independent import NoSumError
from sparsenet.laws.product import ProductLaw
from sparsenet.results.distributions.product_form import NodeMarginal, ProductForm, Rerouted
from sparsenet.results.distributions.summary import summary_of, with_performance
from sparsenet.results.provenance import with_provenance
from sparsenet.route.digits import check_rounding
from sparsenet.theory.overload import check_stable
from sparsenet.theory.places import structure_of
from sparsenet.theory.product_form import Factors, prediction


@with_provenance
def product_form(
    model: Model,
    *,
    tol: float = DEFAULT_TOL,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> ProductForm:
    """A Jackson network's stationary law, factor by factor, with no states.

    It is pi(n, k) = theta(k) prod_j xi_j(n_j) (Krenzler, Daduna and Otten, Theorems 3.12 and 3.14,
    and Corollary 3.15).

    Parameters
    ----------
    model
        One of the kind `jackson`.
    tol
        The relative error allowed in a mean, variance, rate or measure; and the probability that
        the listed marginals may leave out, all together.
    start
        Matters only to a node that never serves, which keeps its queue.
    engine, threads
        As for `stationary`.

    Returns
    -------
    ProductForm
        The factors, and the means that follow from them.

    Raises
    ------
    InputError
        With the condition that fails, if no theorem gives the form.
    UnstableError
        If a node is overloaded.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> sn.product_form(model).marginal("a")[:3]
    array([0.5  , 0.25 , 0.125])
    """
    with running.working_on(model, threads):
        comm = running.ranks_for(engine)
        tol = options.tolerance(tol)
        form, reason = factors_of(model, starts.state_of(model, start))
        if form is None:
            origin = f"{model.origin}: " * bool(model.origin)
            raise InputError(f"{origin}no product form is known, as {reason}. Use solve")
        law = ProductLaw(form, tol, comm)
        accuracy = {"relative": law.relative_error, "total_variation": law.total_variation}
        check_rounding(max(accuracy.values()), tol)
        measures, left_out = summable_measures(law, model.measures)
        fields = with_performance(summary_of(law, measures), law)
        fields["queues"] = {
            name: NodeMarginal(
                **asdict(own), tail=law.nodes[name].beyond(len(own.marginal) - 1), traffic=eta
            )
            for (name, own), eta in zip(
                fields["queues"].items(), form.traffic.tolist(), strict=True
            )
        }
        fields["errors"] |= _errors_of_factors(fields, law)
        cut_short = [
            f"the marginal of {name!r} is listed only up to {law.most_listed:,} customers, which "
            f"leaves out a probability of {fields['queues'][name].tail:.2g}; its mean and variance "
            "are those of the whole law"
            for name in law.cut_short
        ]
        return ProductForm(
            **fields,
            reduced_generator=form.reduced_generator,
            rerouted={state: Rerouted(*pair) for state, pair in form.rerouted.items()},
            reason=reason,
            accuracy=accuracy,
            warnings=warn(comm, cut_short + left_out),
        )


def _errors_of_factors(fields: dict[str, Any], law: ProductLaw) -> dict[str, Any]:
    """The errors of the numbers that only a product form reports."""
    form = law.form
    queues = {}
    for name, node in fields["queues"].items():
        # A relative change e in the traffic changes xi(n) by the share e (n - mean).
        far = len(node.marginal) + 2 * law.nodes[name].odds + 16
        queues[name] = fields["errors"]["queues"][name] | {
            "tail": 2 * form.error * far * node.tail + UNDERFLOW,
            "traffic": form.error * node.traffic,
        }
    return {
        "queues": queues,
        "reduced_generator": 2 * form.error * np.abs(form.reduced_generator),
        "rerouted": {
            state: {"routing": form.error, "offered": form.error * offered}
            for state, (_, offered) in form.rerouted.items()
        },
    }


def factors_of(model: Model, start: State) -> tuple[Factors | None, str]:
    """The form and its theorem; or None, and the condition that fails. Raises UnstableError."""
    if jackson_network(model) is None:
        return None, f'the theorems are for the kind "jackson", not "{model.kind}"'
    structure = structure_of(model, start)
    check_stable(model, start, structure)
    holds, reason = prediction(model, structure)
    return (Factors(model, start, structure) if holds else None), reason


def summable_measures(
    law: ProductLaw, names: Iterable[str]
) -> tuple[dict[str, Estimate], list[str]]:
    """The means of those measures that can be summed over the factors, and a note on each other."""
    measures = {}
    notes = []
    for name in names:
        try:
            measures[name] = law.statistic(("measures", name))
        except (NoSumError, TooManyStatesError) as error:
            reason = getattr(error, "reason", error)
            notes.append(f"the measure {name!r} is left out, as {reason}; solve gives it")
    return measures, notes
