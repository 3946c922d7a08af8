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
from sparsenet.generators.expressions.integers import Unrounded
from sparsenet.generators.expressions.literals import exact_value, literal
from sparsenet.generators.kinds.prism import syntax
from sparsenet.generators.kinds.prism.operators import (
    Accrued,
    Filter,
    Instant,
    LongRun,
    Next,
    Query,
    Sojourn,
    Until,
    is_plain,
    opposite,
)
from sparsenet.generators.kinds.prism.paths import PathReader, temporal_operators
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
Test = tuple[str, float]  # the sign and the bound that an operator is compared with
_WITHOUT_EFFECT = ("print", "printall", "store")  # filters whose value is that of their operand
# Each operation of a filter: what it takes, and what it gives if that is not the same.
_FILTERS: dict[str, tuple[tuple[str, ...], str | None]] = {
    **dict.fromkeys(("min", "max", "sum"), (NUMBERS, None)),
    **dict.fromkeys(("argmin", "argmax"), (NUMBERS, BOOL)),
    **dict.fromkeys(("forall", "exists"), ((BOOL,), None)),
    **dict.fromkeys(("first", "state", *_WITHOUT_EFFECT), ((*NUMBERS, BOOL), None)),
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

    idle_filters: those of the filters read so far that leave no trace in a formula, such as print.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.labels: dict[str, Node | Property] = {}
        self.idle_filters: list[Filter] = []
        self._ambiguous: set[str] = set()  # names that two properties, or one and a label, share
        self._paths = PathReader(self, self.is_discrete)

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
                self._define(self._parsed(source))
                continue
            named = _NAMED.match(source)
            body = " ".join(source[named.end() if named else 0 :].split())
            found.append(Property(named[1] if named else None, body, source, origin))
            if named:
                if named[1] in self.labels:
                    self._ambiguous.add(named[1])
                self.labels.setdefault(named[1], found[-1])
        return found

    def _parsed(self, source: str) -> Node:
        return parse_item(source, lambda word: word in self.given or self.is_taken(word))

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
            return self.typed(self._parsed(asked.source).children[1])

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
        found = super()._number_of(node, text)
        if isinstance(found.formula, Unrounded):
            return found
        return Typed(literal(text), found.type)

    def _labelled_of(self, node: Node, text: str) -> Typed:
        name = text[1:-1]
        found = self.quoted(name)
        if found:
            return found
        if name not in self.labels:
            raise wrong(node, unknown("label", name, [*self.known_names(), *self.labels]))
        if name in self._ambiguous:
            raise wrong(node, f"{text} is defined twice; rename one")
        definition = self.labels[name]
        with self._defining(str(text), node):
            if isinstance(definition, Property):
                return self.meaning(definition)
            return Typed(self.expect(definition, (BOOL,)), BOOL)

    def _temporal_of(self, node: Node, *_: object) -> Typed:
        raise wrong(node, "a path formula has no value in a state; put it in P=? [ ... ]")

    def _chance_of(self, node: Node, *_: object) -> Typed:
        asked, path, older = node.children[-3:]
        test = self._test(asked, is_chance=True)
        formula = self._paths.path(path).by_cases(lambda event: _chance(event, test))
        return self._answer(formula, test, older)

    def _long_run_of(self, node: Node, *_: object) -> Typed:
        asked, operand, older = node.children[-3:]
        test = self._test(asked, is_chance=True)
        query = LongRun(self.expect(operand, (BOOL,)), is_chance=True)
        return self._answer(_chance(query, test), test, older)

    def _test(self, asked: Node, *, is_chance: bool) -> Test | None:
        """The sign and the bound of an operator; None if it has =? instead."""
        if not asked.children:
            return None
        bound = self.fixed(asked.children[1], NUMBERS)
        if is_chance and not 0 <= bound <= 1:
            raise wrong(asked, f"a probability cannot be {bound:.15g}; give a bound from 0 to 1")
        return asked.children[0], bound

    def _answer(self, formula: Formula, test: Test | None, older: Node) -> Typed:
        """An operator's formula with its type. `older` is a filter in the older syntax,
        {states}{min}, if there is one."""
        found = Typed(formula, BOOL if test else DOUBLE)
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

    def _duration_of(self, node: Node, *_: object) -> Typed:
        return self._earning(Rewards("", 1.0, 0.0), *node.children[-3:])

    def _earning(self, rewards: Rewards, asked: Node, path: Node, older: Node) -> Typed:
        test = self._test(asked, is_chance=False)
        rate = total([rewards.state, rewards.actions])
        last: Any = path.children[-1] if path.children else None
        query: Query
        match path.data:
            case "steady":
                query = LongRun(rate)
            case "cumulative":
                query = Accrued(rate, math.inf if last is None else self._paths.time(last))
            case "instantaneous":
                query = Instant(rewards.state, self._paths.time(last))
            case _:
                cases = self._paths.path(path)
                formula = cases.by_cases(lambda event: _until_met(rate, event, test, path))
                return self._answer(formula, test, older)
        return self._answer(_tested(("operator", query), test), test, older)

    def _filter_of(self, node: Node, word: Token, operand: Node, states: Node) -> Typed:
        operation = _SIGNS.get(word, str(word))
        if operation not in _FILTERS:
            raise wrong(word, unknown("filter", operation, _FILTERS))
        return self._filtered(
            node, operation, self._checked(operand, _FILTERS[operation][0]), states
        )

    def _filtered(self, node: Node, operation: str, operand: Typed, states: Node) -> Typed:
        chosen = 1.0 if states is None else self.expect(states, (BOOL,))
        found = Filter(operation, operand.formula, chosen, syntax.place(node))
        if operation in _WITHOUT_EFFECT:
            self.idle_filters.append(found)
            return operand
        return Typed(("operator", found), _FILTERS[operation][1] or operand.type)


def _tested(value: Formula, test: Test | None) -> Formula:
    """The value, or its comparison with a bound."""
    return apply(COMPARISONS[test[0]], value, test[1]) if test else value


def _chance(event: Query | bool, test: Test | None) -> Formula:
    """The chance of an event, or its comparison with a bound.

    It is compared with 1 by comparing its opposite with 0, which is exact.
    """
    if isinstance(event, bool):
        return _tested(float(event), test)
    if test and exact_value(test[1]) == 1:
        reversed_sign = test[0].translate(str.maketrans("<>", "><"))
        return _tested(("operator", opposite(event)), (reversed_sign, 0.0))
    return _tested(("operator", event), test)


def _until_met(rate: Formula, event: Until | Next | bool, test: Test | None, path: Node) -> Formula:
    """The mean reward until a path is known to be in an event, or its comparison with a bound.

    It is infinite unless the event has probability 1.
    """
    never = _tested(math.inf, test)
    if isinstance(event, bool):
        return _tested(0.0, test) if event else never
    is_sure = _chance(event, (">=", 1.0))
    if isinstance(event, Next):
        return logic.where(is_sure, _tested(("operator", Sojourn(rate)), test), never)
    operator = next(temporal_operators(path))
    if operator.children[-2] is not None:
        raise wrong(operator, "rewards until a path with a time bound are not supported; use C<=t")
    if event.is_negated:
        raise wrong(
            operator,
            "rewards until a path formula that is not co-safe, such as G, W, R or !F, are not "
            "supported: no finite path shows that it holds",
        )
    earned = _tested(("operator", Accrued(rate, math.inf, event.goal)), test)
    return earned if event.holding == 1.0 else logic.where(is_sure, earned, never)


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
