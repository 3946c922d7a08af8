"""What a matrix means: a generator, a table of rates, or a transition matrix."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.chain import NOTICED, ROUNDED, Chain
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats, Mask
from sparsenet.core.errors import InputError, SparsenetError, TooManyStatesError
from sparsenet.core.metzler import Metzler
from sparsenet.core.options import option
from sparsenet.core.rows import RowBlock
from sparsenet.inputs import running
from sparsenet.inputs.matrices import metzler

KINDS = ("continuous", "discrete")
_LIMIT = ROUNDED * (1 + 1e-4)  # 0.998 is within it, as a float32 too


@dataclass(eq=False)
class ChainInput:
    """`block` has the entries off the diagonal; in discrete time `loops` has the rest.

    `is_doubtful` if the matrix would also do for a chain in the other kind of time.
    `rounded_rows` counts those that were divided by a sum other than 1.
    """

    source: Chain
    block: RowBlock
    loops: Floats | None
    notes: list[str]
    is_doubtful: bool = False
    seconds: float = 0.0
    is_transposed: bool = False
    rounded_rows: int = 0

    @property
    def rates(self) -> RowBlock:
        """The row is the state that is left. Collective."""
        if self.is_transposed:
            self.block, self.is_transposed = self.block.transpose(), False
        return self.block

    def keep_only(self, inflow: RowBlock) -> None:
        """Give up the rates, until they are asked for, for the transpose that a solver holds."""
        self.block, self.is_transposed = inflow, True

    @property
    def comm(self) -> Comm:
        return self.block.comm

    @property
    def is_discrete(self) -> bool:
        return self.loops is not None

    @property
    def kind(self) -> str:
        return KINDS[self.is_discrete]

    def own(self, whole: Any) -> Any:
        """This rank's part of an array with an entry for each state."""
        return whole[self.block.first : self.block.first + self.block.owned]

    def indicator(self, label: str) -> Floats:
        """1 on this rank's states that have the label, and 0 on the others."""
        states, found = np.array(self.source.labels[label], np.int64), np.zeros(self.block.owned)
        states -= self.block.first
        found[states[(states >= 0) & (states < len(found))]] = 1.0
        return found

    def require_kind(self) -> None:
        """For an answer that depends on the kind of time."""
        if self.is_doubtful:
            raise InputError(
                "matrix: its rows sum to 1, so it may hold probabilities or rates, and here that "
                f"matters; give {option('chain', 'discrete')} or {option('chain', 'continuous')}"
            )


@contextmanager
def working_on(
    matrix: Any,
    engine: str,
    kind: str | None,
    transpose: bool,
    threads: int | None,
    max_states: int | None = None,
) -> Iterator[ChainInput]:
    """Interpret the matrix, limit the threads, and put its file in front of an error."""
    origin, started = matrix.origin if isinstance(matrix, Chain) else "", time.perf_counter()
    try:
        with running.limited_to(threads):
            chain_input = interpret(matrix, engine, kind, transpose)
            if max_states is not None and chain_input.rates.size > options.whole(
                max_states, option("max_states"), 1, 2**62
            ):
                raise TooManyStatesError(
                    f"it has {chain_input.rates.size:,} states; raise {option('max_states')}"
                )
            chain_input.seconds = time.perf_counter() - started
            yield chain_input
    except SparsenetError as error:
        if origin:
            error.args = (f"{origin}: {str(error).removeprefix('matrix: ')}",)
        raise


def interpret(matrix: Any, engine: str, kind: str | None, transpose: bool) -> ChainInput:
    """Collective."""
    source = matrix if isinstance(matrix, Chain) else _labelled(matrix)
    kind = options.choice("chain", kind, KINDS) if kind else source.kind
    entries = metzler(source if isinstance(matrix, Chain) else source.matrix, engine)
    sums = _Sums(source, entries.transpose() if transpose else entries)
    chain_input = sums.inferred() if kind is None else sums.read_as(kind)
    if source.kind not in (None, kind):
        chain_input.notes.append(f"the file's time is {source.kind}, and was taken as {kind}")
    return chain_input


def _labelled(matrix: Any) -> Chain:
    """A pandas table keeps its labels, and its columns go by them."""
    if not (hasattr(matrix, "columns") and hasattr(matrix, "loc")):
        return Chain(matrix)
    labels = list(matrix.columns)
    if len(set(labels)) == len(labels) and set(labels) == set(matrix.index):
        matrix = matrix.loc[:, matrix.index]
    return Chain(matrix, names=[str(label) for label in matrix.columns])


class _Sums:
    """The row sums of a matrix, and what they allow. Every method is collective."""

    def __init__(self, source: Chain, entries: Metzler) -> None:
        self.source, self.off, self.comm = source, entries.off, entries.comm
        self.diagonal, self.leaving = entries.diagonal, entries.off.row_sums()
        if self._any(self.leaving > 1e300):
            raise InputError("matrix: a row's sum is past 1e300; use a smaller unit of time")
        self.total = self.leaving + self.diagonal

    def _any(self, mask: Mask) -> bool:
        return bool(self.comm.max(int(mask.any())))

    def _off_one(self) -> Floats:
        return np.abs(self.total - 1) * ((self.total > 0) | (not self.source.has_loops))

    def inferred(self) -> ChainInput:
        if self._any(self.diagonal < 0):
            return self._generator()
        worst = self.comm.max(float(self._off_one().max(initial=0)))
        if self._any(self.diagonal > 0) and not self.source.has_loops:
            return self._discrete()
        if worst > _LIMIT or not self._any(self.leaving > 0):
            if self._any(self.leaving > 0) and self._columns_sum_to(1):
                raise self._wrong_sum(self._off_one(), 1)
            return self.read_as("continuous")
        # An absorbing state has a loop in either kind of time.
        has_loops = self._any((self.diagonal > 0) & (self.leaving > 0))
        if worst <= NOTICED or has_loops:
            return replace(self._discrete(), is_doubtful=not has_loops)
        note = (
            f"the rows sum to within {worst:.0e} of 1, and were taken as rates; "
            f"for rounded probabilities give {option('chain', 'discrete')}"
        )
        return ChainInput(self.source, self.off, None, [note], is_doubtful=True)

    def read_as(self, kind: str) -> ChainInput:
        if kind == "discrete":
            return self._discrete()
        if self._any(self.diagonal < 0):
            return self._generator()
        return ChainInput(self.source, self.off, None, [])

    def _generator(self) -> ChainInput:
        size = np.maximum(self.leaving, np.abs(self.diagonal)) + 1e-300
        return ChainInput(self.source, self.off, None, self._mended(np.abs(self.total) / size, 0))

    def _discrete(self) -> ChainInput:
        if self._any(self.diagonal < 0):
            raise InputError(
                f"matrix: row {self._name(self.comm.argmax(-self.diagonal))} has a negative "
                "diagonal, which no probability is; for a generator give "
                f"{option('chain', 'continuous')}"
            )
        notes, total = self._mended(self._off_one(), 1), self.total + (self.total == 0)
        rates = replace(
            self.off, values=self.off.values / np.repeat(total, np.diff(self.off.indptr))
        )
        loops = np.where(self.leaving > 0, self.diagonal / total, 1.0)
        return ChainInput(
            self.source, rates, loops, notes, rounded_rows=self.comm.sum(int((total != 1).sum()))
        )

    def _mended(self, off_by: Floats, target: int) -> list[str]:
        if (worst := self.comm.max(float(off_by.max(initial=0)))) > _LIMIT:
            raise self._wrong_sum(off_by, target)
        return [f"row sums were off by up to {worst:.0e}, and were mended"] * (worst > NOTICED)

    def _columns_sum_to(self, target: int) -> bool:
        entering = self.off.multiply_left(np.ones(len(self.diagonal)))
        size = np.maximum(entering, np.abs(self.diagonal)) if target == 0 else 1
        return not self._any(np.abs(entering + self.diagonal - target) > _LIMIT * size)

    def _wrong_sum(self, off_by: Floats, target: int) -> InputError:
        row = self.comm.argmax(off_by > _LIMIT)
        total = self.comm.sum(float(self.total[self.off.numbers == row].sum()))
        remedy = (
            "correct that row"
            + f" or, for rates with self-loops, give {option('chain', 'continuous')}" * target
        )
        if self._columns_sum_to(target):
            remedy = f"the columns sum to {target}, so give {option('transpose', True)}"
        return InputError(
            f"matrix: row {self._name(row)} sums to {total:.6g}, not {target}; {remedy}"
        )

    def _name(self, row: int) -> str:
        return f"{row} ({self.source.name(row)!r})" if self.source.names else str(row)
