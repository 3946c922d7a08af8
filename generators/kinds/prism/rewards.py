"""The reward structures of a PRISM file, as what each state earns in a unit of time."""

from collections.abc import Iterable, Mapping

from sparsenet.core.names import unknown
from sparsenet.generators.description import Rewards
from sparsenet.generators.expressions import logic
from sparsenet.generators.expressions.formulas import Formula, apply, total
from sparsenet.generators.kinds.prism.enabled import ways_of
from sparsenet.generators.kinds.prism.modules import Step
from sparsenet.generators.kinds.prism.queues import Queues
from sparsenet.generators.kinds.prism.scope import BOOL, NUMBERS, Scope
from sparsenet.generators.kinds.prism.syntax import Node, wrong
from sparsenet.generators.kinds.prism.transitions import Transition


class ActionRates:
    """The rate or the probability of each action in a state, which is its weight over a `divisor`.

    In continuous time the weight is the sum of the rates. In discrete time it is the number of the
    action's enabled commands, and the divisor is the number of all. The action "" is that of the
    commands that have none, and `activity` is the sum of all the weights.
    """

    def __init__(
        self,
        actions: Iterable[str],
        steps: list[Step],
        events: Iterable[Transition],
        is_discrete: bool,
    ) -> None:
        if is_discrete:
            terms = [(step.action, ways_of([step])) for step in steps]
        else:
            terms = [(event.action, logic.where(event.guard, event.rate, 0.0)) for event in events]
        by_action: dict[str, list[Formula]] = {action: [] for action in ("", *actions)}
        for action, term in terms:
            by_action[action].append(term)
        self.weights = {action: total(own) for action, own in by_action.items()}
        self.activity = total(term for _, term in terms)
        self.divisor = apply("maximum", self.activity, 1.0) if is_discrete else 1.0

    def earned(self, amounts: Mapping[str, Formula]) -> Formula:
        """The reward in a unit of time, given what one transition of each action earns."""
        terms = []
        for action, amount in amounts.items():
            weight = self.weights[action]
            terms.append(logic.where(weight, logic.product_of([amount, weight]), 0.0))
        earned = total(terms)
        return logic.quotient(earned, self.divisor) if earned != 0 else 0.0


def rewards_in(
    blocks: list[Node], scope: Scope, rates: ActionRates, queues: Queues
) -> tuple[Rewards, ...]:
    """The structures of a file's rewards blocks. One with no name gets its number, from 1."""
    found: dict[str, Rewards] = {}
    for number, node in enumerate(blocks, 1):
        title, *items = node.children
        name = title[1:-1] if title else str(number)
        if name in found:
            raise wrong(node, f"there are already rewards {name!r}; rename these")
        in_state, amounts = _amounts(items, scope, rates)
        found[name] = Rewards(
            name,
            queues.formula(in_state),
            queues.formula(rates.earned(amounts)),
            {action: queues.formula(amount) for action, amount in amounts.items()},
        )
    return tuple(found.values())


def _amounts(
    items: list[Node], scope: Scope, rates: ActionRates
) -> tuple[Formula, dict[str, Formula]]:
    """What a state earns by itself, and what one transition of each action earns."""
    in_state = []
    on_actions: dict[str, list[Formula]] = {}
    for item in items:
        guard = scope.expect(item.children[-2], (BOOL,))
        amount = logic.where(guard, scope.expect(item.children[-1], NUMBERS), 0.0)
        if item.data == "in_state":
            in_state.append(amount)
            continue
        action = str(item.children[0] or "")
        if action not in rates.weights:
            known = sorted(rates.weights.keys() - {""})
            raise wrong(item.children[0], unknown("action", action, known))
        on_actions.setdefault(action, []).append(amount)
    return total(in_state), {action: total(own) for action, own in on_actions.items()}
