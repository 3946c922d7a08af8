"""Writing a matrix in each format of `export`.

Each writer yields the file's bytes on rank 0, which receives the other ranks' rows in turn. So
every rank must run it to its end.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.io import output
from sparsenet.io.formats.matrices.petsc import MATRIX

_ROWS = 1 << 15  # that are formatted at a time


@dataclass(frozen=True, eq=False)
class Rows:
    """The matrix to write, of which `matrix` holds this rank's rows as a sorted CSR array."""

    comm: Comm
    matrix: Any
    is_discrete: bool
    entries: int  # on all ranks

    @classmethod
    def of(
        cls, rates: RowBlock, loops: Floats | None, as_rates: bool, repeats: Floats | None = None
    ) -> "Rows":
        """The transition matrix if `loops` gives its diagonal, and else the generator. Collective.

        With `as_rates`, the generator's diagonal is replaced by the self-loops in `repeats`. Each
        absorbing state then gets a loop of rate 1, since model checkers accept no empty row.
        """
        if loops is not None or as_rates:
            given = np.zeros(rates.owned) if repeats is None else repeats
            needed = given + ((np.diff(rates.indptr) == 0) & (given == 0))
            matrix = rates.with_diagonal(needed if loops is None else loops)
            matrix.eliminate_zeros()
        else:
            matrix = rates.generator()
        return cls(rates.comm, matrix, loops is not None, rates.comm.sum(matrix.nnz))

    @property
    def size(self) -> int:
        return int(self.matrix.shape[1])

    def blocks(self) -> Iterator[tuple[Ints, Any]]:
        """Yield on rank 0 a few rows at a time, with their states' numbers. Collective."""
        first = 0
        for part in self.comm.stream(self.matrix):
            for start in range(0, part.shape[0], _ROWS):
                block = part[start : start + _ROWS]
                yield first + start + np.arange(block.shape[0]), block
            first += part.shape[0]


def formatted(pattern: str, *columns: Any) -> bytes:
    """The `pattern` filled in from each row of the columns, with no loop over rows in Python."""
    cells = np.empty((len(columns[0]), len(columns)), object)
    for j, column in enumerate(columns):
        cells[:, j] = column
    return ((pattern * len(cells)) % tuple(cells.ravel())).encode()


def triples(rows: Rows, base: int) -> Iterator[bytes]:
    """Lines of from, to and value, with the states counted from `base`."""
    for states, block in rows.blocks():
        sources = np.repeat(states, np.diff(block.indptr))
        yield formatted("%d %d %r\n", sources + base, block.indices + base, block.data)


def market(rows: Rows) -> Iterator[bytes]:
    what = "transition matrix" if rows.is_discrete else "generator"
    yield b"%%MatrixMarket matrix coordinate real general\n"
    yield f"% A {what}; the row is the state that is left.\n".encode()
    yield f"{rows.size} {rows.size} {rows.entries}\n".encode()
    yield from triples(rows, 1)


def prism(rows: Rows) -> Iterator[bytes]:
    """PRISM's .tra file. It has no comment, since PRISM takes the first line for the counts."""
    yield f"{rows.size} {rows.entries}\n".encode()
    yield from triples(rows, 0)


def storm(rows: Rows) -> Iterator[bytes]:
    yield f"{_type(rows).lower()}\n".encode()
    yield from triples(rows, 0)


def table(rows: Rows) -> Iterator[bytes]:
    yield b"from,to,probability\n" if rows.is_discrete else b"from,to,rate\n"
    yield from (lines.replace(b" ", b",") for lines in triples(rows, 0))


def drn(
    rows: Rows, tags: Callable[[Ints], Array], rewards: Mapping[str, tuple[Floats, Floats]]
) -> Iterator[bytes]:
    """Storm's DRN file.

    `tags` gives some states' labels as text. Each of the `rewards` has two values for every
    state: one for the time in it, and one for its action.
    """
    names = "".join(f"{name} " for name in rewards)
    bracket = f" [{', '.join(['%r'] * len(rewards))}]" if rewards else ""
    exit_rate = "" if rows.is_discrete else " !%r"
    pattern = f"state %d{exit_rate}{bracket}%s\n\taction 0{bracket}\n\0"
    yield (
        f"@type: {_type(rows)}\n@parameters\n\n@reward_models\n{names}\n"
        f"@nr_states\n{rows.size}\n@nr_choices\n{rows.size}\n@model\n"
    ).encode()
    for states, block in rows.blocks():
        exits = [] if rows.is_discrete else [np.ravel(block.sum(axis=1))]
        held = [of_state[states] for of_state, _ in rewards.values()]
        acted = [of_action[states] for _, of_action in rewards.values()]
        heads = formatted(pattern, states, *exits, *held, tags(states), *acted).split(b"\0")[:-1]
        lines = formatted("\t\t%d : %r\n\0", block.indices, block.data).split(b"\0")[:-1]
        yield b"".join(
            np.insert(np.array(lines, object), block.indptr[:-1], np.array(heads, object))
        )


def petsc(rows: Rows, bits: int | None) -> Iterator[bytes]:
    """PETSc's binary file, with integers of so many `bits`; by default 32 if that is enough."""
    is_large = max(rows.size, rows.entries) >= 2**31
    if is_large and bits == 32:
        raise InputError(
            f"{rows.entries:,} entries are past a PETSc with 32-bit indices; give "
            f"{option('index_bits', 64)}, and read the file with a 64-bit one"
        )
    return _petsc_pieces(rows, ">i8" if is_large or bits == 64 else ">i4")


def _petsc_pieces(rows: Rows, index: str) -> Iterator[bytes]:
    yield np.array([MATRIX, rows.size, rows.size, rows.entries], index).tobytes()
    local = rows.matrix
    for part, dtype in (
        (np.diff(local.indptr), index),
        (local.indices, index),
        (local.data, ">f8"),
    ):
        yield from (piece.astype(dtype).tobytes() for piece in output.pieces(rows.comm, part))


def npz_members(rows: Rows) -> tuple[list[output.Member], dict[str, Any]]:
    """The arrays that `scipy.sparse.save_npz` would write, for `output.write_npz`. Collective."""
    comm = rows.comm
    local = rows.matrix
    index = "<i4" if max(rows.size, rows.entries) < 2**31 else "<i8"
    # Only rank 0 contributes the offset 0 with which its rows begin.
    ends: Array = local.indptr[1 if comm.rank else 0 :] + comm.offsets(local.nnz)[comm.rank]
    members: list[output.Member] = [
        ("indptr", index, (rows.size + 1,), output.pieces(comm, ends)),
        ("indices", index, (rows.entries,), output.pieces(comm, local.indices)),
        ("data", "<f8", (rows.entries,), output.pieces(comm, local.data)),
    ]
    return members, {"format": b"csr", "shape": (rows.size, rows.size), "_is_array": True}


def _type(rows: Rows) -> str:
    return "DTMC" if rows.is_discrete else "CTMC"
