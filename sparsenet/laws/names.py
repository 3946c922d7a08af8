"""What the names in a user's question of a model stand for, as formulas of its state."""

from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.core.names import position
from sparsenet.generators.expressions import parse
from sparsenet.generators.expressions.formulas import Formula, apply, total
from sparsenet.generators.measures import Measure
from sparsenet.generators.model import Model
from sparsenet.io import files
from sparsenet.proofs import NoProofError
from sparsenet.proofs.spelling import expression_of, statistic_of


def model_formula(model: Model, text: Any, where: str) -> Formula:
    """The formula of a user's expression of the names that `meaning_of` knows."""
    known = known_names(model)
    with files.reading(where):
        if not isinstance(text, str):
            raise InputError(f'{text!r} is not an expression; write one in quotes, like "a + b"')
        if text in known:  # a name need not be one that an expression can have
            return meaning_of(model, text)
        expression = parse(text)
        for name in expression.names:
            position("name", name, known, f"in {text!r}")
        return expression.fold({name: meaning_of(model, name) for name in expression.names}, apply)


def known_names(model: Model) -> list[str]:
    """The names that `meaning_of` knows."""
    return [
        *model.positions,
        *model.parameters,
        *model.indicators(),
        *(rewards.name for rewards in model.spec.reward_structures()),
        *model.spec.state_labels(),
        *(name for name in model.measures if not isinstance(name, Measure)),
        *model.counters,
    ]


def meaning_of(model: Model, name: str) -> Formula:
    """The formula that a name stands for. In order of precedence it is a queue, a parameter or a
    state of the environment; a reward structure or a label; a measure; or a counter.

    A counter stands for its rate in each state, whose integral over time is the mean count.
    """
    if name in (*model.positions, *model.parameters, *model.indicators()):
        if name in model.positions and name in model.parameters:
            raise InputError(f"{name!r} is both a queue and a parameter; rename one")
        return expression_of(model, parse(f"`{name}`"))
    for rewards in model.spec.reward_structures():
        if name == rewards.name:
            return total([rewards.state, rewards.actions])
    if name in model.spec.state_labels():
        return model.spec.state_labels()[name]
    if name in model.measures:
        return expression_of(model, model.measures[name])
    return counter_rate(model, name)


def counter_rate(model: Model, counter: str) -> Formula:
    """The rate at which a counter rises in each state."""
    try:
        return statistic_of(model, "rates", counter)
    except NoProofError as cause:
        raise InputError(f"the counter {counter!r} has no formula, as {cause}") from None
