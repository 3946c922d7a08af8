"""The initial states of a model that has several."""

from collections.abc import Iterator
from itertools import islice

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.parallel.comm import Comm
from sparsenet.generators.expressions.conditions import solutions
from sparsenet.generators.model import Model


def initial_states(model: Model, comm: Comm, most: float) -> Iterator[Ints]:
    """This rank's share of the initial states, as tables with a row of lengths for each.

    Every rank enumerates them all, so every rank raises TooManyStatesError past `most` of them.
    """
    assert model.initial
    condition, tops = model.initial

    def all_of_them() -> Iterator[Ints]:
        count = 0
        for lengths in solutions(condition, [(0.0, float(top)) for top in tops]):
            count += len(lengths)
            if count > most:
                raise TooManyStatesError(f"more than {most:,.0f} initial states")
            yield lengths

    return islice(all_of_them(), comm.rank, None, comm.size)
