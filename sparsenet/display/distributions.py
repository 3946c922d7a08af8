"""How distributions and their checks are shown."""

import math

from sparsenet.analysis.comparison import Approximation
from sparsenet.analysis.forecast import Forecast
from sparsenet.checks import Check
from sparsenet.display.layout import (
    effort,
    environment_table,
    figure,
    paragraphs,
    printable,
    render,
    table,
    values_table,
)
from sparsenet.results import Distribution, Stationary
from sparsenet.validation import Validation


@render.register
def _(result: Distribution) -> str:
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
    return paragraphs(
        table(("queue", "mean", "variance", "max"), queues),
        environment_table(result.environment, errors["environment"]["each"]),
        values_table(("counter", "rate"), result.rates, errors["rates"]),
        values_table(("measure", "mean"), result.measures, errors["measures"]),
        f"{_work(result)}\n{_accuracy(result)}",
    )


def _work(result: Distribution) -> str:
    if not isinstance(result, Stationary):
        return f"{result.states:,} states at time {getattr(result, 'time', 0):g}"
    return effort(result)


def _accuracy(result: Distribution) -> str:
    solver, truncation = result.accuracy.solver, result.accuracy.truncation
    cut = (
        "the model itself is unstable"
        if truncation is None
        else f"{truncation:.1e} from truncation"
    )
    return f"Estimated error in total variation: {solver:.1e} from the solver, {cut}."


@render.register
def _(result: Validation) -> str:
    return paragraphs(
        render(result.solution),
        _scores(result.approximations),
        "\n".join(map(_verdict, result.checks)),
    )


def _scores(found: tuple[Approximation, ...]) -> str:
    """The errors of mean and variance are the greatest of any queue."""
    header = (
        "approximation",
        "N",
        "total variation",
        "order",
        "Kolmogorov",
        "mean error",
        "variance error",
    )
    rows = [
        (
            a.name,
            f"{a.scale:g}",
            figure(a.total_variation, max(a.accuracy, 2e-5 * a.total_variation)),
            "" if a.order is None else f"{a.order:.2f}",
            figure(a.kolmogorov, max(a.accuracy, 2e-5 * a.kolmogorov)),
            *(
                f"{max(errors.values(), key=abs):+.3g}"
                for errors in (a.mean_error, a.variance_error)
            ),
        )
        for a in sorted(found, key=lambda a: [b.name for b in found].index(a.name))
    ]
    noise = [
        f"So many exact samples would be about {a.noise:.2g} away in total variation."
        for a in found
        if a.noise
    ]
    return "\n".join([table(header, rows), *noise]) if rows else ""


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


@render.register
def _(result: Forecast) -> str:
    needed, free = result.bytes_per_rank / 2**30, result.available_bytes_per_rank / 2**30
    return (
        f"About {result.states:,} states ({result.basis}), {result.states_per_rank:,} a rank.\n"
        f"Each rank needs about {needed:,.2f} GiB and has {free:,.2f} GiB, so it "
        f"{'should fit' if result.fits else 'will not fit'}."
    )
