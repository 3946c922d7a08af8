"""A Markov chain as a matrix, with what its file says of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.comm import SERIAL, Comm
from sparsenet.core.compiled import Floats, Ints
from sparsenet.core.errors import InputError

# A row sum that is off by no more than the first is rounding, and past the second it is reported.
ROUNDED, NOTICED = 2e-3, 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A matrix, with what its file says of it. Under MPI `matrix` has this rank's rows.

    kind:      "continuous" or "discrete", if that is known.
    has_loops: the diagonal holds self-loops, and a state with no entry absorbs.
    labels:    the states that have each label; "init" marks the initial ones.
    variables, rewards: a value for each state, by name.
    """

    matrix: Any
    kind: str | None = None
    has_loops: bool = False
    names: Sequence[str] | None = None
    labels: Mapping[str, Ints] = field(default_factory=dict)
    variables: Mapping[str, Floats] = field(default_factory=dict)
    rewards: Mapping[str, Floats] = field(default_factory=dict)
    origin: str = ""
    comm: Comm = SERIAL

    def name(self, state: int) -> str:
        return self.names[state] if self.names else str(state)

    def __repr__(self) -> str:
        size = self.matrix.shape[1]
        return f"Chain(states={size}, kind={self.kind!r}, labels={list(self.labels)})"


def check_square(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"it holds {dtype}, not real numbers; give a real matrix")
    if len(shape) != 2 or not 0 < shape[0] == shape[1]:
        raise InputError(f"its shape is {shape}; give a square matrix")
