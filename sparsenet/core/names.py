"""Looking up the names that users chose, with a useful answer for a wrong one."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from sparsenet.core.errors import InputError

_MOST_LISTED = 12


def unknown(what: str, name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that refuses `name` and suggests the nearest known one."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), folded, n=1, cutoff=cutoff)
    if nearest:
        return f"unknown {what} {name!r}; did you mean {folded[nearest[0]]!r}?"
    if not choices:
        return f"unknown {what} {name!r}; the model defines none"
    listed = ", ".join(map(repr, choices[:_MOST_LISTED]))
    more = ", ..." if len(choices) > _MOST_LISTED else ""
    return f"unknown {what} {name!r}; use one of {listed}{more}"


def position(what: str, name: str, known: Sequence[str], where: str) -> int:
    """The index of `name` in `known`, or an InputError that starts with `where`."""
    if name not in known:
        raise InputError(f"{where}: {unknown(what, name, known)}")
    return known.index(name)
