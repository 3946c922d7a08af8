"""The law of a chain that was given as a matrix, whose states have names, labels and variables."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.estimate import Estimate
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.core.names import position, state_numbers
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.expressions import parse
from sparsenet.generators.expressions.formulas import Formula, apply, variables_in
from sparsenet.generators.expressions.overflow import checked_value
from sparsenet.laws.law import ALWAYS, Law, Name
from sparsenet.laws.vector import VectorError, mean_of, tabulate

REWARD: Name = ("measures", "reward")
_MOST_SUGGESTED = 1000  # names of states, among which a misspelt one is looked for


@dataclass(frozen=True, eq=False)
class StateTable:
    """What an expression may say of the states of a matrix, of which this rank has some.

    A word is a variable, a reward, a label, `state`, or the name of a state, in that order of
    precedence. A label or a name is 1 on its states and 0 on the others.

    first, owned: this rank's first state, and how many it has.
    columns:      the variables and rewards, in this rank's states.
    """

    comm: Comm
    first: int
    owned: int
    names: Sequence[str] | None = None
    labels: Mapping[str, Ints] = field(default_factory=dict)
    columns: Mapping[str, Array] = field(default_factory=dict)

    def indicator(self, states: Ints) -> Floats:
        """1 on those of this rank's states that have these numbers, and 0 on the others."""
        places = np.array(states, np.int64) - self.first
        values = np.zeros(self.owned)
        values[places[(places >= 0) & (places < self.owned)]] = 1.0
        return values

    def formula(self, text: str, where: str) -> Formula:
        """The formula of an expression. `x=3,y=true` and PRISM's spelling are read too."""
        if text in self._words or text in (self.names or ()):
            return self._meaning(text)
        try:
            expression = parse(_as_expression(text))
            return expression.fold({word: self._meaning(word) for word in expression.names}, apply)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def words_in(self, text: str, where: str) -> list[str]:
        """The variables, rewards and labels that an expression uses."""
        words = list(self._words)
        return [words[j] for j in sorted(variables_in(self.formula(text, where)))]

    def values(self, f: Formula) -> Floats:
        """The value of a `formula` in each of this rank's states."""
        columns = list(self._words.values())
        return np.broadcast_to(
            checked_value(f, lambda j: columns[j](), "in the expression"), self.owned
        )

    def _meaning(self, word: str) -> Formula:
        words = list(self._words)
        if word in words:
            return ("variable", words.index(word))
        if word in (self.names or ()):
            return apply("equal", ("variable", 0), float((self.names or ()).index(word)))
        if word in ("false", "true"):
            return float(word == "true")
        known = [*words[1:], *(self.names or ())[:_MOST_SUGGESTED]]
        return position("name", word, known, "its expression")

    @cached_property
    def _words(self) -> dict[str, Callable[[], Array]]:
        """The variables of a formula, in order. The first, which has no word, is the position."""
        numbers = partial(state_numbers, self.names, self.first, self.first + self.owned)
        words: dict[str, Callable[[], Array]] = {"": self._positions, "state": numbers}
        words |= {name: partial(self.indicator, own) for name, own in self.labels.items()}
        return words | {name: partial(np.asarray, own) for name, own in self.columns.items()}

    def _positions(self) -> Ints:
        return np.arange(self.first, self.first + self.owned)


def _as_expression(text: str) -> str:
    text = re.sub(r"(?<![=<>!])=(?!=)", "==", text.replace('"', "`"))
    if "(" not in text:
        text = text.replace(",", "&")
    for sign, word in ((r"&+", "and"), (r"\|+", "or"), ("!(?!=)", "not")):
        text = re.sub(sign, f" {word} ", text)
    return text


@dataclass(frozen=True, eq=False)
class MatrixLaw(Law):
    """The `probability` of each of this rank's `states`.

    reward:  the user's reward in those states, if one was given.
    support: the states that can have any mass, if some cannot.
    known:   the `means`, if the solver knows them better than `error` tells.
    """

    states: StateTable
    probability: Floats
    error: VectorError
    reward: Floats | None = None
    support: Mask | None = None
    known: Mapping[Name, Estimate] = field(default_factory=dict)

    @property
    def comm(self) -> Comm:
        return self.states.comm

    def formula(self, text: str, where: str) -> Formula:
        return self.states.formula(text, where)

    def expect(self, f: Formula) -> Estimate:
        values = self.states.values(f)
        # What is undefined only where the chain never is still has a mean.
        is_void = (self.probability == 0) & ~np.isfinite(values)
        return self._mean_of(np.where(is_void, 0.0, values))

    def table(self, functions: Sequence[Formula], given: Formula = ALWAYS) -> Floats:
        values = np.array([self.states.values(f) for f in functions])
        probability = self.probability * (self.states.values(given) != 0)
        return tabulate(self.comm, len(functions), lambda: [(values, probability)])

    @property
    def reported(self) -> list[Name]:
        """The names of the `means`: those of the labels, and the reward if there is one."""
        labels = [("labels", label) for label in self.states.labels]
        return labels if self.reward is None else [*labels, REWARD]

    def means(self) -> dict[Name, Estimate]:
        return dict(self.known) or {n: self._mean_of(self.values_of(n)) for n in self.reported}

    def values_of(self, name: Name) -> Floats:
        """The function that one of the `means` is the mean of, in this rank's states."""
        if name == REWARD and self.reward is not None:
            return self.reward
        return self.states.indicator(self.states.labels[name[1]])

    def _mean_of(self, values: Floats) -> Estimate:
        return mean_of(self.comm, self.probability, values, self.error, self.support)
