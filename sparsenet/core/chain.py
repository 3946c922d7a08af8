"""A Markov chain as a matrix, with what its file says of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.parallel.comm import SERIAL, Comm

ROUNDED = 2e-3  # a row sum's relative error up to this is put down to rounding, and mended
NOTICED = 1e-6  # above this, the mending gets a warning
# What the numbers of a matrix may be, and the kinds of time.
VALUES = ("rates", "probabilities", "counts", "percent", "times")
KINDS = ("continuous", "discrete")


def kind_of_values(values: str) -> str:
    """The kind of time of a chain whose numbers are these `values`."""
    return "continuous" if values in ("rates", "times") else "discrete"


@dataclass(frozen=True)
class Caption:
    """What the words of a table say about its numbers.

    values:     one of VALUES, if the heading declares it.
    heading:    the words that this was taken from.
    doubt:      one of VALUES that the heading only suggests; "unknown" if the heading is not
                understood; or "pairs" if the table has no numbers.
    scale:      the factor that turns the numbers into rates, as for rates in per cent.
    by_columns: whether the state that is left was in the table's columns, if the table said.
    rowless:    the states that the table enters, but gives no row.
    unfit:      an error message for each of VALUES that would not have selected this column.
    fault:      why the table cannot be solved as it was read, if it cannot.
    """

    values: str | None = None
    heading: str = ""
    doubt: str | None = None
    scale: float = 1.0
    by_columns: bool | None = None
    rowless: tuple[str, ...] = ()
    unfit: Mapping[str, str] = field(default_factory=dict)
    fault: str = ""


@dataclass(frozen=True, eq=False)
class Reward:
    """A reward structure, in three parts that add up. Self-loops count as transitions.

    state:      earned per unit of time in each state.
    action:     earned by any transition out of each state.
    transition: earned by each transition; this rank's rows, as a sparse matrix.
    scatter:    likewise the variance of that amount, where several transitions with different
                rewards join the same two states. `transition` then has their mean.
    """

    state: Floats
    action: Floats | None = None
    transition: Any = None
    scatter: Any = None

    @property
    def has_jumps(self) -> bool:
        """Whether a part is earned by transitions."""
        return self.action is not None or self.transition is not None

    def earned(self, rows: Any, first: int) -> Floats:
        """What transitions earn per unit of time, in `rows` of the matrix from state `first` on."""
        found = np.zeros(rows.shape[0])
        if self.action is not None:
            found += self.action[first : first + len(found)] * rows.sum(axis=1)
        if self.transition is not None:
            found += rows.multiply(self.transition).sum(axis=1)
        return found

    def with_matrices(self, change: Callable[[Any], Any]) -> "Reward":
        """The reward with each of its sparse matrices changed in the same way."""
        parts = (None if part is None else change(part) for part in (self.transition, self.scatter))
        return Reward(self.state, self.action, *parts)

    def __abs__(self) -> "Reward":
        parts = (self.action, self.transition)
        return Reward(abs(self.state), *(None if part is None else abs(part) for part in parts))


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A matrix, with what its file says of it. Every function of a matrix takes one.

    Attributes
    ----------
    matrix
        Under MPI, this rank's rows.
    comm
        The ranks that share them.
    kind
        "continuous" or "discrete", if that is known.
    has_loops
        Whether the diagonal holds self-loops, and a state with no entry absorbs.
    names
        The states' names, if they have any.
    labels
        The states that have each label; "init" marks the initial ones.
    variables
        A value for each state, by name.
    rewards, reward_parts
        What each state earns in a unit of time, by name, its transitions included; and the same by
        its parts. A table's rewards on transitions are only among the parts, since they depend on
        what its values are.
    values, decimal
        What the user said that the numbers are, and which decimal mark they have.
    reading
        The keywords of `load_chain` that its file was read with.
    caption
        What a table's own words say about its numbers.
    origin, notes
        The file; and what it has that was not used, or was used in a way worth knowing.
    reward_notes
        What to say of each column of a table that became a reward, unless that is asked for.

    Examples
    --------
    >>> import numpy as np
    >>> chain = sn.Chain(np.array([[-1.0, 1], [3, -3]]), labels={"down": np.array([1])})
    >>> round(sn.stationary(chain).labels["down"], 9)
    0.25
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
    reward_parts: Mapping[str, Reward] = field(default_factory=dict)
    values: str | None = None
    caption: Caption | None = None
    notes: tuple[str, ...] = ()
    decimal: str | None = None
    reading: Mapping[str, str] = field(default_factory=dict)
    reward_notes: Mapping[str, str] = field(default_factory=dict)

    def name(self, state: int) -> str:
        """A state's name, or else its number as text."""
        return self.names[state] if self.names else str(state)

    def __repr__(self) -> str:
        size = self.matrix.shape[1]
        return f"Chain(states={size}, kind={self.kind!r}, labels={list(self.labels)})"


def is_evident(table: Floats) -> bool:
    """Whether a dense matrix is plainly a chain: a generator, or with rows that sum to 1 or 100."""
    sums = table.sum(axis=1)
    sizes = np.abs(table).sum(axis=1)
    if (table < 0).any():
        return bool((np.abs(sums) <= ROUNDED * sizes).all())
    shares = (np.abs(sums[sizes > 0] / whole - 1) for whole in (1, 100))
    return bool(sizes.any()) and any((off <= 10 * ROUNDED).all() for off in shares)


def check_square(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that is not a square matrix of real numbers."""
    if dtype.kind not in "biuf":
        raise InputError(f"it holds {dtype}, not real numbers; give a real matrix")
    if len(shape) != 2 or not 0 < shape[0] == shape[1]:
        raise InputError(f"its shape is {shape}; give a square matrix")
