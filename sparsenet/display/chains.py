"""How a matrix's long run, a gap, a passage and an export are shown."""

import math

from sparsenet.analysis.export import Export
from sparsenet.analysis.gap import Gap
from sparsenet.analysis.passage import Passage
from sparsenet.chains.poisson import PoissonSolution
from sparsenet.chains.stationary import ChainStationary
from sparsenet.display.layout import MOST_ROWS, effort, figure, paragraphs, printable, render, table


@render.register
def _(result: ChainStationary) -> str:
    error = result.accuracy.solver

    def probabilities(what: str, values: list[tuple[str, float]]) -> str:
        rows = [(name, figure(p, error)) for name, p in values[:MOST_ROWS]]
        return table((what, "probability"), rows) if rows else ""

    is_all = len(result.likeliest) == result.states
    classes = [(f"{c.name} ({c.states:,} in all)", c.probability) for c in result.classes]
    shape = f"{result.closed_classes:,} closed class{'es' * (result.closed_classes > 1)}"
    shape += f", {result.transient_states:,} transient states" * bool(result.transient_states)
    reward = ""
    if result.reward is not None:
        reward = (
            f"The long-run mean of the reward is {figure(result.reward, result.reward_error or 0)}."
        )
    if result.reward_interval:
        reward += "\nIt is proved to lie from {!r} to {!r}.".format(*result.reward_interval)
    return paragraphs(
        probabilities("state" if is_all else "likeliest state", list(result.likeliest.items())),
        probabilities("label", list(result.labels.items())),
        probabilities("closed class of state", classes if classes[1:] else []),
        f"{effort(result)}\nIn {result.chain} time, with {shape}. "
        f"Estimated error in total variation: {error:.1e}.",
        reward,
    )


@render.register
def _(result: Gap) -> str:
    if not len(result.eigenvalues):
        return "The chain has no nonzero eigenvalue."
    rows = [
        (str(k), figure(z.real, error), figure(z.imag, error) if abs(z.imag) > error else "0")
        for k, (z, error) in enumerate(
            zip(result.eigenvalues.tolist(), result.errors, strict=True), 1
        )
    ]
    error, time = result.accuracy, result.relaxation_time
    absolute = ""
    if result.absolute_gap is not None:
        absolute = f", the absolute gap {figure(result.absolute_gap, error)}"
    return paragraphs(
        table(("eigenvalue", "real", "imaginary"), rows),
        f"{result.states:,} states; {result.method}. Estimated error of the gap: {error:.1e}.\n"
        f"The gap is {figure(result.gap, error)}{absolute}, and the relaxation time "
        f"{figure(time, error * time * time)}.",
    )


@render.register
def _(result: Passage) -> str:
    error, time = sum(result.accuracy.values()), result.conditional_mean_time
    mean = (
        f"a mean {'of' if result.chain == 'discrete' else 'time of'} {figure(time, error * time)}"
    )
    mean += " steps" * (result.chain == "discrete")
    if math.isfinite(result.mean_time):
        verdict = f"The target is reached for certain, after {mean}."
    elif result.probability:
        chance = figure(result.probability, error * result.probability)
        verdict = f"The target is reached with probability {chance}; if so, after {mean}."
    else:
        verdict = "The target is never reached."
    return f"{result.states:,} states. Estimated relative error: {error:.1e}.\n{verdict}"


@render.register
def _(result: PoissonSolution) -> str:
    lower, upper = result.interval
    return (
        f"The reward has the long-run mean {figure(result.mean, upper - lower)} and the "
        f"asymptotic variance {figure(result.variance, result.accuracy['variance'])}."
    )


@render.register
def _(result: Export) -> str:
    head = f"Wrote {result.states:,} states and {result.transitions:,} transitions:"
    return "\n  ".join([head, *map(printable, result.files)])
