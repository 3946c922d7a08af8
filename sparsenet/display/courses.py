"""How results in time, limits and simulations are shown."""

import numpy as np

from sparsenet.analysis.limit import Gaussian, GaussianAt, Limit
from sparsenet.analysis.simulation import Estimate, Simulation
from sparsenet.analysis.transient import Transient
from sparsenet.display.layout import figure, paragraphs, render, table
from sparsenet.display.moments import matrix_table

_MOST_STATES = 8


@render.register
def _(result: Transient) -> str:
    solver, bound = (
        max(getattr(at.accuracy, part) for at in result.times) for part in ("solver", "truncation")
    )
    methods = ", ".join(dict.fromkeys(at.method for at in result.times))
    footer = (
        f"{result.states:,} states; {methods} on {result.engine}\n"
        f"Error in total variation: about {solver:.1e} from the solver"
    )
    if result.model is None:
        return paragraphs(_first_states(result, solver), f"{footer}.")
    queues = [
        (
            f"{at.time:g}",
            q,
            figure(law.mean, at.errors["mean"][q]),
            figure(law.variance, at.errors["variance"][q]),
        )
        for at in result.times
        for q, law in at.queues.items()
    ]
    measures = [
        (f"{at.time:g}", m, figure(x, at.errors["measures"][m]))
        for at in result.times
        for m, x in at.measures.items()
    ]
    return paragraphs(
        table(("time", "queue", "mean", "variance"), queues),
        table(("time", "measure", "mean"), measures) if measures else "",
        f"{footer}, and at most {bound:.1e} from truncation.",
    )


def _first_states(result: Transient, error: float) -> str:
    """The likeliest of the states that this process has."""
    times, names = result.times, result.names
    peaks = np.max([at.probability for at in times], axis=0)
    shown = np.sort(np.argsort(-peaks, kind="stable")[:_MOST_STATES]).tolist()
    rows = [(f"{at.time:g}", *(figure(at.probability[i], error) for i in shown)) for at in times]
    header = ["time", *(names[i] if names else f"state {i}" for i in shown)]
    if times[0].reward is not None:
        header.append("reward")
        rows = [
            (*row, figure(at.reward, at.reward_error)) for row, at in zip(rows, times, strict=True)
        ]
    return table(header, rows)


def _gaussian(found: Gaussian, relative: float) -> str:
    names, error = list(found.fluid), relative * float(np.abs(found.covariance).max())
    rows = [
        (q, figure(x, relative * x), figure(v, error))
        for (q, x), v in zip(found.fluid.items(), found.covariance.diagonal().tolist(), strict=True)
    ]
    counters = found.counts if isinstance(found, GaussianAt) else getattr(found, "rates", {})
    counts = [
        (name, figure(c.mean, relative * c.mean), figure(c.variance, relative * c.variance))
        for name, c in counters.items()
    ]
    return paragraphs(
        table(("queue", "fluid", "variance"), rows),
        matrix_table("covariance", names, found.covariance if names[1:] else None, error),
        matrix_table("now \\ later", names, found.lagged_covariance, error),
        table(
            (
                "counter" if isinstance(found, GaussianAt) else "counter, per unit time",
                "fluid",
                "variance",
            ),
            counts,
        )
        if counts
        else "",
    )


@render.register
def _(result: Limit) -> str:
    relative = result.accuracy["relative"]
    return paragraphs(
        *(f"At time {at.time:g}:\n\n{_gaussian(at, relative)}" for at in result.times),
        *(
            ["In the steady state:" * bool(result.times), _gaussian(result, relative)]
            * (not result.warnings)
        ),
        f"(queues - N fluid) / N^{result.beta:g} tends to this law at alpha = {result.alpha:g}.\n"
        f"Estimated relative error: {relative:.1e}.",
    )


def _estimate(found: Estimate) -> tuple[str, str]:
    reach = (found.interval[1] - found.interval[0]) / 2
    if not reach > 0:
        return f"{found.mean:g}", ""
    places = max(0, 1 - int(np.floor(np.log10(reach))))
    return f"{found.mean:.{places}f}", f"± {reach:.{places}f}"


@render.register
def _(result: Simulation) -> str:
    rows = [
        (f"{at.time:g}", prefix + name, *_estimate(found))
        for at in result.times
        for prefix, group in (("", at.queues), ("counts.", at.counts), ("measures.", at.measures))
        for name, found in group.items()
    ]
    header = ("time", "quantity", "mean", f"{100 * result.confidence:g}% interval")
    return paragraphs(
        table(header, rows), f"{result.runs:,} runs, {result.events:,} events, seed {result.seed}."
    )
