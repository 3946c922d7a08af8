"""A generator for other tools: as files, or as a matrix."""

from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Ints
from sparsenet.results.base import Accuracy, Result
from sparsenet.results.views.layout import printable, render
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True, eq=False, repr=False)
class Export(Result):
    """`accuracy` is that of the stationary distribution, if it was solved for."""

    states: int
    transitions: int
    chain: str
    initial_state: int | None
    accuracy: Accuracy | None
    files: tuple[str, ...]
    warnings: tuple[str, ...]
    comm: Comm = field(metadata=HIDDEN)


@render.register
def _(result: Export) -> str:
    head = f"Wrote {result.states:,} states and {result.transitions:,} transitions:"
    return "\n  ".join([head, *map(printable, result.files)])


@dataclass(frozen=True, eq=False)
class Generator:
    """A model's generator on a box. Under MPI, each field holds this rank's rows.

    `matrix` is a SciPy CSR array or a PETSc Mat; its row is the state that is left.
    """

    matrix: Any
    queue_lengths: Ints
    environment_index: Ints
