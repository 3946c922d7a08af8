"""Properties in the PRISM language: their files, and their meaning as formulas with operators."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lark import Token

from sparsenet.core.errors import InputError
from sparsenet.core.names import unknown
from sparsenet.generators.description import Rewards
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.formulas import Formula, apply, total
from sparsenet.generators.expressions.literals import exact_value, literal
from sparsenet.generators.kinds.prism import syntax
from sparsenet.generators.kinds.prism.operators import (
    Accrued,
    Filter,
    Instant,
    LongRun,
    Next,
    Query,
    Until,
    is_plain,
    opposite,
)
from sparsenet.generators.kinds.prism.property_syntax import items_of, parse_item
from sparsenet.generators.kinds.prism.scope import (
    BOOL,
    COMPARISONS,
    DOUBLE,
    INT,
    NUMBERS,
    Scope,
    Typed,
    setting,
)
from sparsenet.generators.kinds.prism.spec import Prism
from sparsenet.generators.kinds.prism.syntax import Node, wrong

RANGE = "range"
# Each operation of a filter: what it takes, and what it gives if that is not the same.
_FILTERS: dict[str, tuple[tuple[str, ...], str | None]] = {
    **dict.fromkeys(("min", "max", "sum"), (NUMBERS, None)),
    **dict.fromkeys(("argmin", "argmax"), (NUMBERS, BOOL)),
    **dict.fromkeys(("forall", "exists"), ((BOOL,), None)),
    **dict.fromkeys(("first", "state", "print", "printall"), ((*NUMBERS, BOOL), None)),
    **{"avg": (NUMBERS, DOUBLE), "range": (NUMBERS, RANGE), "count": ((BOOL,), INT)},
}
_SIGNS = {"+": "sum", "&": "forall", "|": "exists"}
_DEFINITION = re.compile(r"\s*(const|formula|label|rate|prob)\s")
_NAMED = re.compile(r'\s*"([^"\n]*)"\s*:')


@dataclass(frozen=True, eq=False)
class Property:
    """One property's text. It is parsed only when it is needed, so that one that is not supported
    spoils no other.

    `source` has its text at its own line and column, and `origin` says where that is from.
    """

    name: str | None
    text: str
    source: str
    origin: str


class Properties(Scope, ABC):
    """Reads properties, with the names that their files define and those of a model or a matrix.

    A subclass says what the latter mean. A constant that nothing declares may be `given` too.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.labels: dict[str, Node | Property] = {}

    def bare(self, name: str) -> Typed | None:
        """What an undeclared name means outside quotes, if anything."""
        return None

    @abstractmethod
    def quoted(self, name: str) -> Typed | None:
        """What a name means in quotes, if anything."""

    @abstractmethod
    def rewards(self, name: str) -> Rewards | None:
        """What a name means in R{"name"}, if anything."""

    @abstractmethod
    def numbered_rewards(self) -> list[str]:
        """The names of the rewards R{1}, R{2} and so on. R alone is the first."""

    @abstractmethod
    def known_names(self) -> list[str]:
        """The names to suggest in place of a misspelt one."""

    def known_rewards(self) -> list[str]:
        """The names to suggest in place of a misspelt reward."""
        return self.numbered_rewards() or self.known_names()

    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether times count steps. It is asked only where a property has a time."""

    def constants(self) -> list[str]:
        """The names that are declared as constants, to which a value may be given."""
        return self.of_kind("constant")

    def is_taken(self, name: str) -> bool:
        """Whether a name means something outside quotes."""
        return name in self.declared or self.bare(name) is not None

    def read(self, text: str, origin: str) -> list[Property]:
        """Take in the definitions of a text, and list its properties."""
        found = []
        for source in items_of(syntax.without_comments(text)):
            if _DEFINITION.match(source):
                self._define(parse_item(source))
                continue
            named = _NAMED.match(source)
            body = " ".join(source[named.end() if named else 0 :].split())
            found.append(Property(named[1] if named else None, body, source, origin))
            if named:
                self.labels.setdefault(named[1], found[-1])
        return found

    def _define(self, node: Node) -> None:
        name = node.children[-2]
        if node.data == "label":
            if name[1:-1] in self.labels or self.quoted(name[1:-1]):
                raise wrong(node, f"there is already a label {name}; rename this one")
            self.labels[name[1:-1]] = node.children[1]
        elif self.bare(str(name)):
            raise wrong(node, f"the model already has the name {str(name)!r}; rename this one")
        else:
            self.declare(name, node)

    def meaning(self, asked: Property) -> Typed:
        """The formula of a property, and the type of its value."""
        with syntax.shallow():
            return self.typed(parse_item(asked.source).children[1])

    def undeclared(self, node: Node, name: str) -> Typed:
        found = self.bare(name)
        if found:
            return found
        if name not in self.given:
            raise wrong(node, unknown("name", name, self.declared or self.known_names()))
        if str(self.given[name]).lower() in ("true", "false"):
            return Typed(setting(name, self.given[name], BOOL), BOOL)
        value = setting(name, self.given[name], DOUBLE)
        return Typed(value, INT if value.is_integer() else DOUBLE)

    def _number_of(self, node: Node, text: str) -> Typed:
        return Typed(literal(text), super()._number_of(node, text).type)

    def _labelled_of(self, node: Node, text: str) -> Typed:
        name = text[1:-1]
        found = self.quoted(name)
        if found:
            return found
        if name not in self.labels:
            raise wrong(node, unknown("label", name, [*self.known_names(), *self.labels]))
        definition = self.labels[name]
        with self._defining(str(text), node):
            if isinstance(definition, Property):
                return self.meaning(definition)
            return Typed(self.expect(definition, (BOOL,)), BOOL)

    def _chance_of(self, _: Node, __: str, asked: Node, path: Node, older: Node) -> Typed:
        return self._of_event(self._path(path), asked, older)

    def _long_run_of(self, _: Node, __: str, asked: Node, operand: Node, older: Node) -> Typed:
        return self._of_event(LongRun(self.expect(operand, (BOOL,)), is_chance=True), asked, older)

    def _of_event(self, query: Query, asked: Node, older: Node) -> Typed:
        """A chance is compared with 1 by comparing its opposite with 0, which is exact."""
        if not asked.children:
            return self._answer(query, None, older)
        sign = asked.children[0]
        bound = self.fixed(asked.children[1], NUMBERS)
        if not 0 <= bound <= 1:
            raise wrong(asked, f"a probability cannot be {bound:.15g}; give a bound from 0 to 1")
        if exact_value(bound) == 1:
            query = opposite(query)
            sign = sign.translate(str.maketrans("<>", "><"))
            bound = 0.0
        return self._answer(query, (sign, bound), older)

    def _answer(self, query: Query, test: tuple[str, float] | None, older: Node) -> Typed:
        """An operator, compared with a bound if it has a `test`. `older` is a filter in the older
        syntax, {states}{min}, if there is one."""
        found = Typed(("operator", query), DOUBLE)
        if test:
            found = Typed(apply(COMPARISONS[test[0]], found.formula, test[1]), BOOL)
        if older is None:
            return found
        states, *ends = older.children
        if test:
            operation = "forall"
        elif len(set(ends)) > 1:
            operation = RANGE
        else:
            operation = str(ends[0]) if ends else "state"
        return self._filtered(older, operation, found, states)

    def _reward_of(self, node: Node, _: str, structure: Node, __: str, *rest: Node) -> Typed:
        chosen = node if structure is None else structure.children[0]
        name = chosen.children[0][1:-1] if chosen.data == "labelled" else None
        if name is None:
            name = self._numbered(node, 1 if structure is None else int(self.fixed(chosen, (INT,))))
        rewards = self.rewards(name)
        if rewards is None:
            raise wrong(chosen, unknown("reward structure", name, self.known_rewards()))
        return self._earning(rewards, *rest)

    def _numbered(self, node: Node, number: int) -> str:
        names = self.numbered_rewards()
        others = self.known_rewards()
        if not names and others:
            raise wrong(node, f'say which reward is meant, as in R{{"{others[0]}"}}')
        if not names:
            raise wrong(node, "the model has no rewards; add one")
        if not 1 <= number <= len(names):
            raise wrong(node, f"the model has {len(names)} reward structures, from 1; pick one")
        return names[number - 1]

    def _duration_of(self, _: Node, __: str, *rest: Node) -> Typed:
        return self._earning(Rewards("", 1.0, 0.0), *rest)

    def _earning(self, rewards: Rewards, asked: Node, path: Node, older: Node) -> Typed:
        rate = total([rewards.state, rewards.actions])
        last: Any = path.children[-1] if path.children else None
        query: Query = LongRun(rate)
        if path.data == "to_target":
            query = Accrued(rate, math.inf, self.expect(last, (BOOL,)))
        elif path.data == "cumulative":
            query = Accrued(rate, math.inf if last is None else self._time(last))
        elif path.data == "instantaneous":
            query = Instant(rewards.state, self._time(last))
        if not asked.children:
            return self._answer(query, None, older)
        sign, bound = asked.children
        return self._answer(query, (sign, self.fixed(bound, NUMBERS)), older)

    def _time(self, node: Node) -> float:
        time = float(self.fixed(node, NUMBERS))
        is_discrete = self.is_discrete()
        if time < 0 or (is_discrete and not time.is_integer()):
            wanted = "a whole number of steps" if is_discrete else "a time"
            raise wrong(node, f"this comes to {time:g}; give {wanted}, 0 or more")
        return time

    def _window(self, node: Node) -> tuple[float, float]:
        """The first and the last time of a bound such as <=5 or [2,5]."""
        if node is None:
            return 0.0, math.inf
        sign = node.children[0]
        end = self._time(node.children[1])
        if isinstance(sign, str):
            if self.is_discrete():
                end += {"<": -1, ">": 1}.get(sign, 0)
            start, end = {"<": (0.0, end), ">": (end, math.inf), "=": (end, end)}[sign[0]]
        else:
            start = self._time(sign)
        if start > end or (sign == "<" and not end and not self.is_discrete()):
            raise wrong(node, "no time lies in this interval; correct it")
        return start, end

    def _path(self, node: Node) -> Query:
        """The operator of a path formula. G, W and R are written as opposites of U."""
        if node.data == "opposite":
            return opposite(self._path(*node.children))
        goal = self.expect(node.children[-1], (BOOL,))
        if node.data == "next":
            return Next(goal)
        window = self._window(node.children[-2])
        missed = logic.negation(goal)
        holding = self.expect(node.children[0], (BOOL,)) if len(node.children) > 2 else 1.0
        match node.data:
            case "globally":
                return Until(1.0, missed, *window, is_negated=True)
            case "release":
                return Until(logic.negation(holding), missed, *window, is_negated=True)
            case "weak_until":
                waiting = logic.all_of([holding, missed])
                failed = logic.all_of([logic.negation(holding), missed])
                return Until(waiting, failed, *window, is_negated=True)
        return Until(holding, goal, *window)

    def _filter_of(self, node: Node, word: Token, operand: Node, states: Node) -> Typed:
        operation = _SIGNS.get(word, str(word))
        if operation not in _FILTERS:
            raise wrong(word, unknown("filter", operation, _FILTERS))
        return self._filtered(
            node, operation, self._checked(operand, _FILTERS[operation][0]), states
        )

    def _filtered(self, node: Node, operation: str, operand: Typed, states: Node) -> Typed:
        chosen = 1.0 if states is None else self.expect(states, (BOOL,))
        if operation.startswith("print"):
            return operand
        found = Filter(operation, operand.formula, chosen, syntax.place(node))
        return Typed(("operator", found), _FILTERS[operation][1] or operand.type)


class PrismProperties(Properties):
    """The properties of a PRISM model, which may use all that its file declares."""

    def __init__(self, spec: Prism, given: Mapping[str, Any]) -> None:
        super().__init__({**spec.scope.given, **given})
        self.spec = spec
        self.declared = dict(spec.scope.declared)
        self.variables = {
            v.name: Typed(spec.values[j], v.type) for j, v in enumerate(spec.variables)
        }

    def quoted(self, name: str) -> Typed | None:
        return Typed(self.spec.labels[name], BOOL) if name in self.spec.labels else None

    def rewards(self, name: str) -> Rewards | None:
        return next((own for own in self.spec.rewards if own.name == name), None)

    def numbered_rewards(self) -> list[str]:
        return [own.name for own in self.spec.rewards]

    def known_names(self) -> list[str]:
        return list(self.spec.labels)

    def known_rewards(self) -> list[str]:
        return self.numbered_rewards()

    def is_discrete(self) -> bool:
        return self.spec.is_discrete


class PrismSpec(Prism):
    """A PRISM model whose sets of states can be written as in its properties."""

    def condition(self, text: str) -> Formula:
        """A set of states, by a label's name or as in a property; or with ==, and, or and not."""
        if text.strip() in self.labels:
            return self.labels[text.strip()]
        signs = {"==": "= ", "and": " & ", "or": "| ", "not": " ! "}
        text = re.sub(
            r'"[^"]*"|==|\b(and|or|not)\b', lambda word: signs.get(word[0], word[0]), text
        )
        scope = PrismProperties(self, {})
        found = scope.read(text, "")
        meaning = scope.meaning(found[0]) if len(found) == 1 else None
        if not (meaning and meaning.type == BOOL and is_plain(meaning.formula)):
            raise InputError(
                f'{text!r} is not a condition on the variables; write one like "x >= 20"'
            )
        return meaning.formula
