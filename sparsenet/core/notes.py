"""Caveats to an answer."""

import warnings

from sparsenet.core.errors import SparsenetWarning
from sparsenet.core.parallel.comm import Comm


def warn(comm: Comm, notes: list[str]) -> tuple[str, ...]:
    """Give each note as a warning, once for the whole job."""
    for note in notes if comm.rank == 0 else ():
        warnings.warn(note, SparsenetWarning, stacklevel=4)
    return tuple(notes)
