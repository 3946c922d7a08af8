"""A matrix that the user gave, as a chain: its rates, its states' names and its rewards."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.chain import KINDS, VALUES, Chain, Reward
from sparsenet.core.errors import InputError, SparsenetError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.inputs import meaning, running
from sparsenet.inputs.labelled import Index
from sparsenet.inputs.matrices import metzler
from sparsenet.inputs.row_sums import Interpreted
from sparsenet.laws.matrix import StateTable


@dataclass(eq=False, kw_only=True)
class MatrixInput(Interpreted):
    """An interpreted matrix together with its `source`, which has the names, labels and rewards.

    `by_columns` says that the source has the state that is left in its columns.
    """

    source: Chain
    by_columns: bool = False

    @property
    def block(self) -> RowBlock:
        """The matrix in whichever orientation the chain holds it: for its size and its shares."""
        return self.chain.matrix

    @property
    def rates(self) -> RowBlock:
        return self.chain.rates

    @property
    def comm(self) -> Comm:
        return self.block.comm

    @cached_property
    def index(self) -> Index:
        return Index(self.source.names, self.block.size)

    @cached_property
    def rewards(self) -> dict[str, Reward]:
        """The file's rewards by name, oriented and shared as `rates`. Collective on first use."""
        found = {name: Reward(values) for name, values in self.source.rewards.items()}
        for name, part in self.source.reward_parts.items():
            if part.has_jumps:
                found[name] = self.oriented(self._own_share(part))
        return found

    def mark_used(self, names: Iterable[str]) -> None:
        """Withdraw the notes which say that these columns of a table are only rewards."""
        withdrawn = {self.source.reward_notes.get(name) for name in names}
        self.notes[:] = [note for note in self.notes if note not in withdrawn]

    def _own_share(self, reward: Reward) -> Reward:
        if reward.transition is None or self.source.comm.size > 1:
            return reward
        return reward.with_matrices(self.own)

    def oriented(self, reward: Reward) -> Reward:
        """The reward with its transitions transposed, if the matrix was. Collective."""
        if reward.transition is None or not self.by_columns:
            return reward
        return reward.with_matrices(
            lambda rows: RowBlock.from_scipy(rows, self.comm).transpose().to_scipy()
        )

    def with_loops(self) -> Any:
        """This rank's rows of rates or probabilities, self-loops included. Collective."""
        loops = self.chain.self_loops
        return self.rates.with_diagonal(np.zeros(self.block.owned) if loops is None else loops)

    def earned(self, reward: Reward) -> Floats:
        """What each of this rank's states earns in a unit of time, transitions included.
        Collective.
        """
        values = self._rate_of(reward)
        if not self.comm.min(int(np.isfinite(values).all())):
            raise InputError(f"{option('reward')}: it is not finite in every state; correct it")
        return values

    def _rate_of(self, reward: Reward) -> Floats:
        values = np.array(self.own(reward.state), float)
        if reward.has_jumps:
            values += reward.earned(self.with_loops(), self.block.first)
        return values

    def own(self, whole: Any) -> Any:
        """This rank's part of an array with an entry for each state."""
        return whole[self.block.first : self.block.first + self.block.owned]

    @cached_property
    def table(self) -> StateTable:
        """The names, labels, variables and rewards of the states. Collective on first use."""
        source = self.source
        columns = {name: self._rate_of(reward) for name, reward in self.rewards.items()}
        columns |= {name: self.own(values) for name, values in source.variables.items()}
        block = self.block
        return StateTable(self.comm, block.first, block.owned, source.names, source.labels, columns)

    def require_settled(self) -> None:
        """Refuse the matrix if it is still open what its numbers are."""
        if self.question:
            raise InputError(f"matrix: {self.question}")

    def require_unit(self) -> None:
        """As `require_settled`, and note the unit of time if the table's header names one."""
        from sparsenet.io import formats

        self.require_settled()
        caption = self.source.caption
        if caption and not self.is_discrete:
            unit = formats.unit_of(caption.heading)
            if unit:
                self.notes.append(f"times are in {unit}, as in the column {caption.heading!r}")

    def note_kind(self, subject: str) -> None:
        """Note that `subject` assumes discrete time, if the matrix would do for either kind."""
        if self.is_doubtful and self.is_discrete:
            self.notes.append(
                f"the rows sum to 1, so {subject} is that of discrete time; "
                f"if they are rates, give {option('chain', 'continuous')}"
            )

    def require_kind(self) -> None:
        """As `require_unit`, and refuse a matrix that would do for either kind of time."""
        self.require_unit()
        if self.is_doubtful:
            raise InputError(
                "matrix: its rows sum to 1, so it may hold probabilities or rates, and here that "
                f"matters; give {option('chain', 'discrete')} or {option('chain', 'continuous')}"
            )


@contextmanager
def naming_file(matrix: Any) -> Iterator[None]:
    """Put the name of the matrix's file, if it has one, in front of an error."""
    origin = matrix.origin if isinstance(matrix, Chain) else ""
    try:
        yield
    except SparsenetError as error:
        if origin:
            error.args = (f"{origin}: {str(error).removeprefix('matrix: ')}",)
        raise


def interpret(
    matrix: Any, engine: str, kind: str | None, transpose: bool, values: str | None = None
) -> MatrixInput:
    """Check a matrix in any accepted form, and decide which chain it stands for. Collective.

    `kind` is "continuous" or "discrete", and `values` is one of VALUES; None leaves it to the file
    and to the row sums. `transpose` says that the columns are the states that are left.
    """
    from sparsenet.io import formats

    if formats.is_table(matrix):
        reading = formats.Reading.of(values=values)
        matrix = formats.read_frame(matrix, running.ranks_for(engine), reading)
    source = matrix if isinstance(matrix, Chain) else Chain(matrix)
    kind = options.choice("chain", kind, KINDS) if kind else None
    values = options.choice("values", values, VALUES) if values else source.values
    entries = metzler(matrix, engine)
    notes = [*source.notes, *source.reward_notes.values()]
    if transpose and source.caption and source.caption.by_columns:
        transpose = False
        notes.append(
            f"its labels already turn it round, so {option('transpose', True)} did nothing"
        )
    elif transpose and source.caption and source.caption.by_columns is not None:
        notes.append(f"{option('transpose', True)} reversed what its labels call from and to")
    found = meaning.interpreted(source, entries.transpose() if transpose else entries, kind, values)
    found.notes[:0] = notes
    return MatrixInput(**vars(found), source=source, by_columns=transpose)
