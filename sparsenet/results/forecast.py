"""The states and the memory that a solve would need."""

from dataclasses import dataclass, field

from sparsenet.core.parallel.comm import Comm
from sparsenet.results.base import Result
from sparsenet.results.views.layout import render
from sparsenet.results.views.plain import HIDDEN


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """Estimates of what a solve would take, from `stationary` with `dry_run`.

    Attributes
    ----------
    states, transitions
        How many.
    basis
        Where the number of states comes from.
    ranks, states_per_rank, bytes_per_rank
        How they would be shared.
    available_bytes_per_rank, fits
        The free memory, and whether it is enough.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> forecast = sn.stationary(model, max_queue=99, dry_run=True)
    >>> forecast.states, forecast.fits
    (100, True)
    """

    states: int
    transitions: int
    ranks: int
    states_per_rank: int
    bytes_per_rank: int
    available_bytes_per_rank: int
    fits: bool
    basis: str
    comm: Comm = field(metadata=HIDDEN)


@render.register
def _(result: Forecast) -> str:
    needed = result.bytes_per_rank / 2**30
    free = result.available_bytes_per_rank / 2**30
    return (
        f"About {result.states:,} states ({result.basis}), {result.states_per_rank:,} a rank.\n"
        f"Each rank needs about {needed:,.2f} GiB and has {free:,.2f} GiB, so it "
        f"{'should fit' if result.fits else 'will not fit'}."
    )
