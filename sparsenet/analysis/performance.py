"""A queueing network's throughput, utilisation, response and loss, from its long-run means."""

import math
from collections.abc import Mapping
from typing import Any

from sparsenet.generators.model import Model, Ratio
from sparsenet.generators.states.observables import statistic_names
from sparsenet.truncation.stage import Stage
from sparsenet.truncation.statistics import Name

Means = Mapping[Name, float]
Tables = dict[str, Any]


def means_of(stage: Stage) -> dict[Name, float]:
    """Collective."""
    return dict(zip(statistic_names(stage.model), stage.sums.mean.tolist(), strict=True))


def ratios(model: Model, means: Means, errors: Means) -> tuple[Tables, Tables]:
    """The sections `performance`, `system` and `by_class` that the model has; and their errors."""
    found = {}
    for place, ratio in model.performance.ratios.items() if model.performance else ():
        top, bottom = _sums(ratio, means)
        above, below = _sums(ratio, errors, is_error=True)
        found[place] = (top / bottom, (above + below * abs(top / bottom)) / bottom)
    return nested(found, 0), nested(found, 1)


def slopes(model: Model, means: Means, derivatives: Means, errors: Means) -> tuple[Tables, Tables]:
    """The derivatives of the `ratios`, by the quotient rule; and their errors."""
    found = {}
    for place, ratio in model.performance.ratios.items() if model.performance else ():
        top, bottom = _sums(ratio, means)
        rise, run = _sums(ratio, derivatives, is_change=True)
        above, below = _sums(ratio, errors, is_error=True)
        value = top / bottom
        found[place] = ((rise - value * run) / bottom, (above + below * abs(value)) / bottom)
    return nested(found, 0), nested(found, 1)


def _sums(
    ratio: Ratio, values: Means, *, is_error: bool = False, is_change: bool = False
) -> tuple[float, float]:
    """Of its top and its bottom. A bottom of 0 is NaN; none at all is the constant 1."""

    def weighed(terms: Means) -> float:
        return float(sum((abs(w) if is_error else w) * values[name] for name, w in terms.items()))

    bottom = weighed(ratio.bottom or {})
    if is_error or is_change:
        return weighed(ratio.top), bottom
    return weighed(ratio.top), 1.0 if ratio.bottom is None else bottom or math.nan


def nested(entries: Mapping[tuple[str, ...], tuple[float, ...]], column: int) -> Tables:
    tables: Tables = {}
    for (*path, key), row in entries.items():
        table = tables
        for name in path:
            table = table.setdefault(name, {})
        table[key] = row[column]
    return tables
