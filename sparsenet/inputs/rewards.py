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
    """This rank's `values`. Their rounding may move a mean m by `relative` |m| + `absolute`."""

    values: Floats
    relative: float = 0.0
    absolute: float = 0.0

    @property
    def has_jumps(self) -> bool:
        """Whether a part is earned by transitions."""
        return bool(self.relative or self.absolute)

    def widened(self, interval: tuple[float, float]) -> tuple[float, float]:
        low, high = interval
        reach = self.relative * max(abs(low), abs(high)) + self.absolute
        return low - reach, high + reach


def earnings_of(chain: MatrixInput, reward: Any) -> Earnings:
    """From a value for each state, a structure's name, a file, or an expression. Collective."""
    source = chain.source
    where = option("reward")
    if not isinstance(reward, str | os.PathLike):
        return Earnings(chain.own(chain.index.vector(reward, where, chain.notes)))
    text = os.fspath(reward)
    if isinstance(reward, str) and (name := text or "reward") in chain.rewards:
        return _of_structure(chain, chain.rewards[name])
    is_state = isinstance(reward, str) and text in (source.names or ())
    is_named = is_state or (isinstance(reward, str) and text in {*source.labels, *source.variables})
    if os.path.isfile(text) or (re.fullmatch(r".*\.[a-zA-Z]{2,4}", text) and not is_named):
        return _of_file(chain, text, None)
    if (found := re.fullmatch(r"(.+?\.\w{2,4}):(.+)", text)) and not is_state:
        return _of_file(chain, found[1], found[2])
    if is_state:
        return Earnings(1.0 * selection.selected(chain, text, where))
    return Earnings(chain.own(selection.evaluated(chain, text, where)))


def _of_structure(chain: MatrixInput, reward: Reward) -> Earnings:
    values = chain.earned(reward)
    comm = chain.comm
    if not reward.has_jumps:
        return Earnings(values)
    sizes = chain.earned(abs(reward))
    rounding = EPSILON * (8 + 2 * comm.max(int(np.diff(chain.rates.indptr).max(initial=0))))
    if comm.min(int((values == sizes).all())):
        return Earnings(values, relative=rounding)
    return Earnings(values, absolute=rounding * comm.max(float(sizes.max(initial=0))))


def _of_file(chain: MatrixInput, path: str, part: str | None) -> Earnings:
    from sparsenet.inputs import reward_files  # the readers take a while to import

    return _of_structure(chain, reward_files.read(chain, path, part))
