"""Putting values that come with labels, as in a dictionary or in pandas, in the states' order."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sparsenet.core.chain import Chain
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.names import WHOLE_NUMBER, folded, listing, unknown
from sparsenet.core.notes import warn
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.inputs import matrices

SHOWN = 2000  # the most names that are searched for one near a misspelt name


class Index:
    """Finds a matrix's states by their names; or by their numbers from 0, if they have no names."""

    def __init__(self, names: Sequence[str] | None, size: int) -> None:
        self.names = names or None
        self.size = size

    @cached_property
    def _exact(self) -> dict[str, int]:
        return dict(zip(self.names or map(str, range(self.size)), range(self.size), strict=True))

    @cached_property
    def _loose(self) -> dict[str, int]:
        """The states by their `folded` names. A key that two states share maps to -1."""
        found: dict[str, int] = {}
        for name, state in self._exact.items():
            key = folded(name)
            found[key] = -1 if key in found else state
        return found

    @cached_property
    def has_numbers(self) -> bool:
        """Whether some name is a whole number, so that a number cannot mean a position."""
        return bool(self.names and WHOLE_NUMBER.search("\n".join(self.names)))

    def find(self, label: Any) -> int:
        """The state with this label, or -1. Case and spacing count only to tell states apart."""
        text = _spelt(label)
        state = self._exact.get(text, -1)
        return state if state >= 0 else self._loose.get(folded(text), -1)

    def has_all(self, labels: Sequence[Any]) -> bool:
        return all(self.find(label) >= 0 for label in labels)

    def places(self, labels: Sequence[Any], is_partial: bool) -> Ints:
        """The state of each label. None may come twice, and unless `is_partial` all must come."""
        states = np.fromiter(map(self.find, labels), np.int64, len(labels))
        if (states < 0).any():
            known = self.names[:SHOWN] if self.names else map(str, range(min(self.size, SHOWN)))
            raise InputError(unknown("state", _spelt(labels[int(np.argmin(states))]), known))
        counts = np.bincount(states, minlength=self.size)
        wrong = np.flatnonzero(counts > 1 if is_partial else counts != 1)
        if wrong.size:
            names = [self.names[i] if self.names else str(i) for i in wrong[:20]]
            what = "no state twice" if is_partial else f"each of the {self.size:,} states once"
            raise InputError(f"it must list {what}; correct {listing(names)}")
        return states

    def arranged(self, labels: Sequence[Any], values: Any, is_partial: bool = False) -> Floats:
        """The values in the order of the states, with 0 for a state that is left out."""
        found = np.zeros(self.size)
        found[self.places(labels, is_partial)] = matrices.vector(values, len(labels), "its values")
        return found

    def vector(self, given: Any, where: str, notes: list[str], is_partial: bool = False) -> Floats:
        """A value for each state: from a list by position, or from a dictionary or a Series by
        label.

        A dictionary may leave out states, and so may a Series if `is_partial`.
        """
        pair = _pairs(given)
        if pair is None:
            return matrices.vector(given, self.size, where)
        labels, values = pair
        is_mapping = isinstance(given, Mapping)
        if not is_mapping and len(labels) == self.size:
            is_counted = labels == list(range(self.size))
            if is_counted and not (self.has_numbers and self.has_all(labels)):
                return matrices.vector(values, self.size, where)
            if not self.names and not self.has_all(labels):
                notes.append(f"{where}: the states have no names, so its labels go by position")
                return matrices.vector(values, self.size, where)
        if is_mapping and self.names and not self.has_numbers and not self.has_all(labels):
            labels = [self.names[k] if _is_position(k, self.size) else k for k in labels]
        try:
            return self.arranged(labels, values, is_partial or is_mapping)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def _is_position(label: Any, size: int) -> bool:
    return isinstance(label, int | np.integer) and 0 <= int(label) < size


def _spelt(label: Any) -> str:
    is_whole = isinstance(label, Real) and not isinstance(label, bool) and float(label).is_integer()
    return str(int(label)) if is_whole else str(label)


def _pairs(given: Any) -> tuple[list[Any], Any] | None:
    """The labels and the values of a dictionary, a Series, or a table that amounts to one."""
    if isinstance(given, Mapping):
        return list(given), list(given.values())
    if not hasattr(given, "loc"):
        return None
    if hasattr(given, "columns"):
        is_text = [dtype.kind not in "biuf" for dtype in given.dtypes]
        if given.shape[1] == 2 and is_text.count(True) == 1:
            given = given.set_index(given.columns[is_text.index(True)])
        elif given.shape[1] == 2 and "state" in given.columns:
            given = given.set_index("state")
        if 1 not in given.shape:
            return None
        given = given.iloc[:, 0] if given.shape[1] == 1 else given.iloc[0]
    return given.index.tolist(), given.to_numpy()


def is_matrix(given: Any) -> bool:
    """Whether `given` has a value for each pair of states, rather than for each state."""
    if isinstance(given, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in given)
    return len(getattr(given, "shape", ())) == 2 and _pairs(given) is None


def square(matrix: Any) -> tuple[Any, Sequence[str] | None]:
    """A matrix and the names of its states, if it has any.

    A pandas table gets its columns in the order of its rows. Any other matrix is returned as it is.
    """
    from sparsenet.io import formats

    if formats.is_table(matrix):
        chain = formats.read_frame(matrix, SERIAL, formats.Reading())
        warn(SERIAL, [*chain.notes, *chain.reward_notes.values()])
        return chain.matrix, chain.names
    return matrix, matrix.names if isinstance(matrix, Chain) else None


def vector(given: Any, names: Sequence[str] | None, size: int, where: str) -> Floats:
    """As `Index.vector`, but its notes are raised as warnings."""
    notes: list[str] = []
    found = Index(names, size).vector(given, where, notes)
    warn(SERIAL, notes)
    return found


def reordered(rows: Any, own: Sequence[str] | None, names: Sequence[str] | None, where: str) -> Any:
    """The matrix `rows`, whose states are named `own`, with its states in the order of `names`."""
    if not (own and names):
        return rows
    try:
        order = np.argsort(Index(names, len(names)).places(own, False))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return rows[order][:, order]
