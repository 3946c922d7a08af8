"""The long-run distribution of a chain that was given as a matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.attempt import Attempt
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import SERIAL, Comm
from sparsenet.laws.matrix import REWARD, MatrixLaw
from sparsenet.results.base import Accuracy, ProofRecord, Result
from sparsenet.results.distributions.summary import HasLaw
from sparsenet.results.views.canvas import Figure, draw, label, panels, text
from sparsenet.results.views.layout import (
    MOST_ROWS,
    digits,
    effort,
    paragraphs,
    render,
    rounded_up,
    table,
)
from sparsenet.results.views.plain import HIDDEN
from sparsenet.results.views.saving import Stored

_MOST_BARS = 500  # in a plot
_MOST_NAMES = 20  # of states, along its axis


@dataclass(frozen=True)
class ClosedClass:
    """A closed class: its `first` state with that state's `name`, its number of `states`, and the
    `probability` of ending in it."""

    first: int
    name: str
    states: int
    probability: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatrixSummary(HasLaw):
    """The means of a law of a matrix's states.

    Attributes
    ----------
    labels, label_errors
        The probability of each label, and an estimate of its error.
    reward, reward_error
        The reward's mean, and an estimate of its error; None if no reward was given.

    Examples
    --------
    >>> sn.stationary([[-1, 1], [3, -3]]).expect("4 * state").value
    1.0
    """

    labels: Mapping[str, float]
    label_errors: Mapping[str, float]
    reward: float | None
    reward_error: float | None
    law: MatrixLaw | None = field(metadata=HIDDEN)

    @property
    def probability(self) -> Floats:
        """The probability of each state; under MPI, of this rank's."""
        law = self._held_law
        assert isinstance(law, MatrixLaw)
        return law.probability

    @property
    def names(self) -> Sequence[str] | None:
        """The names of the states, in the order of `probability`, if they have any."""
        return self.law.states.names if self.law else None

    @property
    def comm(self) -> Comm:
        return self.law.comm if self.law else SERIAL


def matrix_summary_of(law: MatrixLaw) -> dict[str, Any]:
    """The fields of a `MatrixSummary`. Collective."""
    means = law.means()
    labels = {name: mean for (kind, name), mean in means.items() if kind == "labels"}
    reward = means.get(REWARD)
    return {
        "labels": {name: mean.value for name, mean in labels.items()},
        "label_errors": {name: mean.error for name, mean in labels.items()},
        "reward": None if reward is None else reward.value,
        "reward_error": None if reward is None else reward.error,
        "law": law,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChainStationary(MatrixSummary, Result):
    """The time average of a matrix, from `stationary`: a `MatrixSummary`, and more.

    Attributes
    ----------
    closed_class
        For each state of `probability`, the least state of its class, or -1 if it is transient.
    states, transitions, closed_classes, transient_states
        How many.
    chain, period
        "continuous" or "discrete"; and then the greatest period of a closed class.
    classes
        The 1,000 likeliest closed classes.
    likeliest
        The probabilities of ten states, by name.
    errors
        The absolute errors of "likeliest", "classes", "labels" and "reward", shaped as those are.
    reward_interval
        With `certify`: proved to hold the reward's mean.
    intervals
        Proved, for each of the "labels" and, under "measures", for the "reward".
    accuracy, proof, residual, engine, ranks, method, attempts, seconds, warnings
        As in `Stationary`.

    Examples
    --------
    >>> found = sn.stationary([[0, 1], [1, 0]], chain="discrete", reward=[2, 4])
    >>> found.period, found.reward
    (2, 3.0)
    """

    states: int
    transitions: int
    chain: str
    closed_classes: int
    transient_states: int
    period: int | None
    classes: tuple[ClosedClass, ...]
    likeliest: Mapping[str, float]
    reward_interval: tuple[float, float] | None
    accuracy: Accuracy
    residual: float
    engine: str
    ranks: int
    method: str
    attempts: tuple[Attempt, ...]
    seconds: Mapping[str, float]
    warnings: tuple[str, ...]
    proof: ProofRecord
    intervals: Mapping[str, Mapping[str, tuple[float, float] | None]]
    errors: Mapping[str, Any] = field(default_factory=dict)
    closed_class: Ints | None = field(metadata=HIDDEN)

    def stored(self) -> Stored:
        return Stored(self.probability, None, None, names=self.names)


@render.register
def _(result: ChainStationary) -> str:
    error = result.accuracy.solver

    def probabilities(
        what: str, values: list[tuple[str, float]], errors: Mapping[str, float]
    ) -> str:
        rows = [(name, digits(p, errors.get(name, error))) for name, p in values[:MOST_ROWS]]
        return table((what, "probability"), rows) if rows else ""

    is_all = len(result.likeliest) == result.states
    classes = [(f"{c.name} ({c.states:,} in all)", c.probability) for c in result.classes]
    of_classes = zip(classes, result.errors.get("classes", ()), strict=False)
    class_errors = {name: own["probability"] for (name, _), own in of_classes}
    title = "state" if is_all else "likeliest state"
    shape = f"{result.closed_classes:,} closed {'classes' if classes[1:] else 'class'}"
    if result.transient_states:
        shape += f", {result.transient_states:,} transient states"
    reward = ""
    if result.reward is not None:
        reward = (
            f"The long-run mean of the reward is {digits(result.reward, result.reward_error or 0)}."
        )
    if result.reward_interval:
        reward += "\nIt is proved to lie from {!r} to {!r}.".format(*result.reward_interval)
    return paragraphs(
        probabilities(title, list(result.likeliest.items()), result.errors.get("likeliest", {})),
        probabilities("label", list(result.labels.items()), result.label_errors),
        probabilities("closed class of state", classes if classes[1:] else [], class_errors),
        f"{effort(result)}\nIn {result.chain} time, with {shape}.\n{_accuracy(result)}",
        reward,
    )


def _accuracy(result: ChainStationary) -> str:
    estimate = result.accuracy.solver
    bound = result.accuracy.bound
    proof = result.proof
    if bound is None:
        return f"Error in total variation: {estimate:.1e}, estimated, not proved: {proof.reason}."
    proved = f"at most {rounded_up(bound)}, proved by {proof.method}"
    return f"Error in total variation: {proved}; about {estimate:.1e}."


@draw.register
def _(result: ChainStationary) -> Figure:
    figure, both = panels(2)
    comm = result.comm
    width = -(-result.states // _MOST_BARS)
    own = comm.offsets(len(result.probability))[comm.rank] + np.arange(len(result.probability))
    bars = -(-result.states // width)
    mass = comm.sum(np.bincount(own // width, result.probability, bars).astype(float))
    for axes in both:
        axes.stairs(mass, width * np.arange(bars + 1) - 0.5, fill=True)
        label(axes, "state", f"probability of {width:,} states" if width > 1 else "probability")
        if result.states <= _MOST_NAMES:
            names = [text(str(name)) for name in result.names or range(result.states)]
            axes.set_xticks(range(len(names)), names, rotation=45 if result.names else 0)
    both[1].set(yscale="log", ylim=(max(mass[mass > 0].min() / 3, 1e-13), 2 * mass.max()))
    return figure
