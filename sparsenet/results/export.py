"""A generator for other tools: as files, or as a matrix."""

from dataclasses import dataclass, field
from typing import Any

from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Accuracy, Result
from sparsenet.results.views.layout import printable, render
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True, eq=False, repr=False)
class Export(Result):
    """What `export` wrote.

    Attributes
    ----------
    files
        Their paths.
    states, transitions
        How many.
    chain
        "continuous" or "discrete".
    initial_state
        Its number, if one is known.
    accuracy
        That of the stationary distribution, if it was solved for.
    warnings
        As in `Stationary`.

    Examples
    --------
    >>> found = sn.export([[-1, 1], [3, -3]], "link.drn")
    >>> found.states, found.transitions, found.chain
    (2, 2, 'continuous')
    """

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
    """A model's generator on a box, from `generator`. Under MPI, each field holds this rank's rows.

    Attributes
    ----------
    matrix
        A SciPy CSR array or a PETSc Mat; its row is the state that is left.
    queue_lengths, environment_index
        The state of each row.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> sn.generator(model, max_queue=2).queue_lengths.tolist()
    [[0], [1], [2]]
    """

    matrix: Any
    queue_lengths: Ints
    environment_index: Ints
