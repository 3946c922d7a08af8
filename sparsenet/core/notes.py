"""Caveats to an answer."""

import inspect
import warnings

from sparsenet.core.errors import SparsenetWarning
from sparsenet.core.parallel.comm import Comm


def warn(comm: Comm, notes: list[str]) -> tuple[str, ...]:
    """Give each note as a warning at the user's own line, once for the whole job."""
    for note in notes if comm.rank == 0 else ():
        warnings.warn(note, SparsenetWarning, stacklevel=_level_of_user())
    return tuple(notes)


def _level_of_user() -> int:
    """The `stacklevel`, from `warn`, of the nearest caller outside this package."""
    callers = (own.frame.f_globals.get("__name__", "") for own in inspect.stack(0)[1:])
    outside = (level for level, name in enumerate(callers, 1) if not name.startswith("sparsenet."))
    return next(outside, 1)
