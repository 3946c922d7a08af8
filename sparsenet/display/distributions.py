"""How distributions and their checks are shown."""

import math

from sparsenet.checks import Check
from sparsenet.display.layout import (
    environment_table,
    figure,
    paragraphs,
    printable,
    render,
    table,
    values_table,
)
from sparsenet.results import Stationary
from sparsenet.validation import Validation


@render.register
def _(result: Stationary) -> str:
    errors = result.errors
    queues = [
        (
            name,
            figure(law.mean, errors["mean"][name]),
            figure(law.variance, errors["variance"][name]),
            str(result.max_queue[name]),
        )
        for name, law in result.queues.items()
    ]
    ranks = f", {result.ranks} ranks" if result.ranks > 1 else ""
    work = (
        f"{result.states:,} states, {result.transitions:,} transitions; "
        f"{result.method} on {result.engine}{ranks}, {result.seconds['total']:.2f} s"
    )
    return paragraphs(
        table(("queue", "mean", "variance", "max"), queues),
        environment_table(result.environment, errors["environment"]["each"]),
        values_table(("counter", "rate"), result.rates, errors["rates"]),
        values_table(("measure", "mean"), result.measures, errors["measures"]),
        f"{work}\n{_accuracy(result)}",
    )


def _accuracy(result: Stationary) -> str:
    solver, truncation = result.accuracy.solver, result.accuracy.truncation
    cut = (
        "the model itself is unstable"
        if truncation is None
        else f"{truncation:.1e} from truncation"
    )
    return f"Estimated error in total variation: {solver:.1e} from the solver, {cut}."


@render.register
def _(result: Validation) -> str:
    return paragraphs(render(result.solution), "\n".join(map(_verdict, result.checks)))


_SUBJECTS = {
    "moments": "agreement with the exact moments",
    "poisson-product-form": "Poisson product form",
    "bivariate-poisson": "bivariate Poisson law",
    "poisson-negative-binomial": "Poisson plus negative binomial law",
}


def _verdict(check: Check) -> str:
    subject = f"The {_SUBJECTS.get(check.name, check.name.replace('-', ' '))}"
    theory = f"{'Predicted' if check.predicted else 'No theorem predicts it'}: {check.reason}."
    if check.distance is None:
        return printable(f"{subject} does not hold. {theory}")
    if check.holds:
        digits = int(-math.log10(max(check.distance, 1e-15)))
        verdict = f"holds to {digits} digits (distance {check.distance:.1e})"
    else:
        verdict = f"does not hold: it is {figure(check.distance, check.tolerance)} away"
    return f"{subject} {verdict}.\n  {printable(theory)}"
