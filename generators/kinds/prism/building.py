"""From the text of a PRISM file to a model."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.core.names import unknown
from sparsenet.generators.environment import Environment
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.arithmetic import Expression, written
from sparsenet.generators.expressions.conditions import narrowed, solutions
from sparsenet.generators.expressions.formulas import LARGEST, Formula, apply, total
from sparsenet.generators.expressions.ranges import Range
from sparsenet.generators.kinds.prism import grammar, modules, syntax
from sparsenet.generators.kinds.prism.composition import composed
from sparsenet.generators.kinds.prism.modules import Module, Step, Variable
from sparsenet.generators.kinds.prism.properties import PrismSpec
from sparsenet.generators.kinds.prism.queues import Queues
from sparsenet.generators.kinds.prism.rewards import ActionRates, rewards_in
from sparsenet.generators.kinds.prism.scope import BOOL, Scope
from sparsenet.generators.kinds.prism.spec import Prism
from sparsenet.generators.kinds.prism.syntax import Node, wrong
from sparsenet.generators.kinds.prism.transitions import Transition, transitions
from sparsenet.generators.measures import Measure
from sparsenet.generators.model import Model, State

BUILT_IN = ("init", "deadlock")  # the labels that every model has
# The model types that are supported, and those that are recognised only to be refused.
_SUPPORTED_TYPES = r"ctmc|dtmc|stochastic|probabilistic"
_OTHER_TYPES = r"i?(?:po)?mdp|nondeterministic|(?:po)?pta|ctmdp|idtmc|lts|ma|smg|csg|tsg|stpg|tptg"
# What to call a construct that the grammar has refused.
_UNSUPPORTED = {
    r"\[[^][]*,[^][]*\]\s*:": "intervals of probabilities or rates, which make an interval model,",
    r":\s*clock\b|\bendinvariant\b": "the clocks and invariants of timed automata",
    r'\bendobservables\b|\bobservable\s*"': "the observables of partially observable models",
    r"\bendplayer\b": "the players of games",
    r"#[^#\n]*#": "the directives of PRISM's preprocessor",
}


def build(source: str, given: Mapping[str, Any], *, is_strict: bool = True) -> Model:
    """The model of a PRISM text, with values `given` to some of its constants.

    If `is_strict`, a given name that the model does not declare as a constant is an error.
    """
    text = syntax.without_comments(source)
    _check_type(text)
    with syntax.shallow():
        reader = _Reader(syntax.parse(grammar.MODEL, text, _UNSUPPORTED).children, given)
        known = reader.scope.of_kind("constant")
        for name in given:
            if is_strict and name not in known:
                raise InputError(f"cannot set {name}: {unknown('constant', name, known)}")
        model = reader.model()
    own = {name: value for name, value in given.items() if name in model.parameters}
    return replace(model, document={"kind": "prism", "source": source, "parameters": own})


def _check_type(text: str) -> None:
    """Refuse an unsupported type of model by name, before the parser trips on its syntax."""
    remedy = "sparsenet reads the types ctmc and dtmc of the PRISM language"
    if not text.strip():
        raise InputError("it is empty, or has only comments; give a ctmc or a dtmc")
    if re.match(r"\s*\{", text):
        raise InputError(f"JANI files are not supported; {remedy}")
    text = syntax.without_strings(text)
    if re.search(rf"\b({_SUPPORTED_TYPES})\b", text):
        return
    other = re.search(rf"(?:^|(?<=;))\s*\b({_OTHER_TYPES})\b(?!\s*[:=])", text, re.MULTILINE)
    if other:
        where = syntax.place_in(text, other.start(1))
        raise InputError(f"{where}: models of type {other[1]} are not supported; {remedy}")
    raise InputError(
        "line 1, column 1: the model has no type, which makes it an mdp, and those are not "
        "supported; start it with ctmc or dtmc"
    )


class _Reader:
    """Builds a model from the top-level items of a parsed file."""

    def __init__(self, items: list[Node], given: Mapping[str, Any]) -> None:
        self.items = items
        self.scope = Scope(given)
        for node in items:
            if node.data in ("constant", "formula"):
                self.scope.declare(node.children[-2], node)
        time = self._only("time", "a type")
        self.init = self._only("init", "an init block")
        self.is_discrete = time is not None and time.children[0] in ("dtmc", "probabilistic")
        self.modules = modules.modules_in(items) if time is not None else {}
        if not self.modules:
            raise InputError("line 1, column 1: a model needs a type and a module; add them")

    def _all(self, kind: str) -> list[Node]:
        return [node for node in self.items if node.data == kind]

    def _only(self, kind: str, what: str) -> Node | None:
        found = self._all(kind)
        if len(found) > 1:
            raise wrong(found[1], f"the model already has {what}; keep one")
        return found[0] if found else None

    def model(self) -> Model:
        scope = self.scope
        shared = Module("", [node.children[0] for node in self._all("shared")], {})
        everything = [shared, *self.modules.values()]
        variables = modules.declare_variables(scope, everything, bool(self.init))
        if not variables:
            raise InputError("line 1, column 1: the model has no variable; declare one")
        own = {name: modules.steps_of(scope, m, variables) for name, m in self.modules.items()}
        steps = composed(own, self._all("system"))
        initial, start, several, reach = self._initial(variables)
        box, events = _ranges(steps, variables, reach, self.is_discrete)
        queues = Queues(variables, box)
        actions = {s.action for module in own.values() for s in module} | {s.action for s in steps}
        rates = ActionRates(actions, steps, events, self.is_discrete)
        labels = self._labels() | {"init": initial, "deadlock": apply("equal", rates.activity, 0.0)}
        spec = PrismSpec(
            scope,
            tuple(variables),
            queues.names,
            queues.capacities,
            queues.values,
            events,
            {name: queues.formula(formula) for name, formula in labels.items()},
            rewards_in(self._all("rewards"), scope, rates, queues),
            self.is_discrete,
        )
        return Model(
            "prism",
            queues.names,
            Environment(),
            tuple(queues.event(event, k) for k, event in enumerate(events, 1)),
            counters=tuple(dict.fromkeys(event.action for event in events if event.action)),
            capacities=queues.capacities,
            parameters=scope.values(),
            measures=_measures(spec, queues.names),
            groups=queues.groups,
            spec=spec,
            start=State(queues.lengths(start)),
            is_discrete=self.is_discrete,
            negatives=frozenset(queues.minus.values()),
            initial=queues.initial(spec.labels["init"], reach) if several else None,
            counts_customers=False,
            keeps_self_loops=True,
            has_narrow_guards=True,
            guarded_limits=queues.capacities,
            written_rates=tuple(event.rate for event in events),
        )

    def _initial(self, variables: list[Variable]) -> tuple[Formula, list[float], bool, list[Range]]:
        """The initial states: their condition, the first, whether there are more, and a box."""
        if self.init is None:
            start = [v.start for v in variables]
            tests = (apply("equal", ("variable", j), x) for j, x in enumerate(start))
            return logic.all_of(tests), start, False, [(x, x) for x in start]
        ends = [
            apply("equal", apply("clip", ("variable", j), v.low, v.high), ("variable", j))
            for j, v in enumerate(variables)
            if not v.low <= 0 <= v.high  # the queue also has the values between 0 and the range
        ]
        condition = logic.all_of([self.scope.expect(self.init.children[0], (BOOL,)), *ends])
        box = narrowed(condition, [(v.low, v.high) for v in variables])
        found: list[list[float]] = []
        for variable, (low, high) in zip(variables, box or (), strict=False):
            if not math.isfinite(high - low):
                raise wrong(self.init, f"{variable.name!r} may start at any value; bound it here")
        for states in solutions(condition, box) if box else ():
            found += states[:2].astype(float).tolist()
            if len(found) > 1:
                break
        if not (box and found):
            raise wrong(self.init, "no state meets this condition; correct it")
        return condition, found[0], len(found) > 1, box

    def _labels(self) -> dict[str, Formula]:
        labels: dict[str, Formula] = {}
        for node in self._all("label"):
            name = node.children[0][1:-1]
            if name in (*labels, *BUILT_IN):
                raise wrong(node, f"there is already a label {name!r}; rename this one")
            labels[name] = self.scope.expect(node.children[1], (BOOL,))
        return labels


def _ranges(
    steps: list[Step], variables: list[Variable], first: list[Range], is_discrete: bool
) -> tuple[list[Range], tuple[Transition, ...]]:
    """The range of each variable, and the transitions within those ranges.

    An unbounded variable gets a finite end where the guards show that no transition can pass it.
    The ends are guessed from the initial box `first` and the transitions, and dropped until all
    hold.
    """
    box = [(v.low, v.high) for v in variables]
    events = tuple(transitions(steps, box, is_discrete))
    unbounded = [j for j, v in enumerate(variables) if v.high == math.inf]
    if not unbounded:
        return box, events
    for j in unbounded:
        ends = [x for e in events for k, own in e.reach if k == j for x in own if abs(x) < LARGEST]
        box[j] = (min(0.0, first[j][0], *ends), max(0.0, first[j][1], *ends))
    while True:
        events = tuple(transitions(steps, box, is_discrete))
        tried = list(box)
        for j, (low, high) in (pair for e in events for pair in e.reach if pair[0] in unbounded):
            box[j] = (
                -math.inf if low < box[j][0] else box[j][0],
                math.inf if high > box[j][1] else box[j][1],
            )
        if box == tried:
            return box, events


def _measures(spec: Prism, queues: tuple[str, ...]) -> dict[str, Expression]:
    """The file's labels and rewards, as measures."""
    labels = {Measure("labels", n): f for n, f in spec.labels.items() if n not in BUILT_IN}
    rewards = {Measure("rewards", r.name): total([r.state, r.actions]) for r in spec.rewards}
    return {name: written(formula, queues) for name, formula in (labels | rewards).items()}
