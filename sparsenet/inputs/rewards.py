"""What each state of a matrix earns in a unit of time, from what the user gave as a reward."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.chain import Reward
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.inputs import selection
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.solvers.balance import EPSILON


@dataclass(frozen=True, eq=False)
class Earnings:
    """What each of this rank's states earns in a unit of time.

    Summing a state's transitions rounds its value. That may move a mean m by as much as `relative`
    |m| + `absolute`. If transitions may earn a part, `origin` is the structure or the expression
    that the values came from.
    """

    values: Floats
    relative: float = 0.0
    absolute: float = 0.0
    origin: Reward | str | None = None

    def widened(self, interval: tuple[float, float]) -> tuple[float, float]:
        """An interval for the mean of the rounded values, widened to hold the true
        reward's mean."""
        low, high = interval
        reach = self.relative * max(abs(low), abs(high)) + self.absolute
        return low - reach, high + reach


def earnings_of(matrix: MatrixInput, reward: Any) -> Earnings:
    """Read a reward: a value for each state, a structure's name, a file, a state or an expression.
    Collective.
    """
    source = matrix.source
    where = option("reward")
    if not isinstance(reward, str | os.PathLike):
        return Earnings(matrix.own(matrix.index.vector(reward, where, matrix.notes)))
    text = os.fspath(reward)
    name = text or "reward"
    if isinstance(reward, str) and name in matrix.rewards:
        matrix.mark_used([name])
        return _of_structure(matrix, matrix.rewards[name])
    is_state = isinstance(reward, str) and text in (source.names or ())
    is_named = is_state or (isinstance(reward, str) and text in {*source.labels, *source.variables})
    if os.path.isfile(text) or (re.fullmatch(r".*\.[a-zA-Z]{2,4}", text) and not is_named):
        return _of_file(matrix, text, None)
    file_and_part = re.fullmatch(r"(.+?\.\w{2,4}):(.+)", text)
    if file_and_part and not is_state:
        return _of_file(matrix, file_and_part[1], file_and_part[2])
    if is_state:
        return Earnings(1.0 * selection.selected(matrix, text, where))
    matrix.mark_used(matrix.table.words_in(text, where))
    return Earnings(matrix.own(selection.evaluated(matrix, text, where)), origin=text)


def _of_structure(matrix: MatrixInput, reward: Reward) -> Earnings:
    """The earnings of a structure, with their rounding: relative if no term is negative."""
    values = matrix.earned(reward)
    comm = matrix.comm
    if not reward.has_jumps:
        return Earnings(values)
    sizes = matrix.earned(abs(reward))
    rounding = EPSILON * (8 + 2 * comm.max(int(np.diff(matrix.rates.indptr).max(initial=0))))
    if comm.min(int((values == sizes).all())):
        return Earnings(values, relative=rounding, origin=reward)
    absolute = rounding * comm.max(float(sizes.max(initial=0)))
    return Earnings(values, absolute=absolute, origin=reward)


def _of_file(matrix: MatrixInput, path: str, part: str | None) -> Earnings:
    from sparsenet.inputs import reward_files  # the readers take a while to import

    return _of_structure(matrix, reward_files.read(matrix, path, part))
