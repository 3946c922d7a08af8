"""Warning the user of caveats to an answer."""

import inspect
import warnings

from sparsenet.core.errors import SparsenetWarning
from sparsenet.core.parallel.comm import Comm


def warn(comm: Comm, notes: list[str]) -> tuple[str, ...]:
    """Raise each note as a warning at the user's own line, on rank 0 only. Returns the notes."""
    if comm.rank == 0:
        for note in notes:
            warnings.warn(note, SparsenetWarning, stacklevel=_level_of_user())
    return tuple(notes)


def _level_of_user() -> int:
    """The `stacklevel`, from `warn`, of the nearest caller outside this package."""
    callers = (own.frame.f_globals.get("__name__", "") for own in inspect.stack(0)[1:])
    outside = (level for level, name in enumerate(callers, 1) if not name.startswith("sparsenet."))
    return next(outside, 1)
