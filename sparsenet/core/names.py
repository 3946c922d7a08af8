"""Looking up the names that users chose, with a useful answer for a wrong one."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from sparsenet.core.errors import InputError

_MOST_LISTED = 12


def unknown(what: str, name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that refuses `name` and suggests the nearest known one."""
    choices = list(known)
    lowered = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), lowered, n=1, cutoff=cutoff)
    if nearest:
        return f"unknown {what} {name!r}; did you mean {lowered[nearest[0]]!r}?"
    if not choices:
        return f"unknown {what} {name!r}; the model defines none"
    return f"unknown {what} {name!r}; use one of {listing(choices)}"


def listing(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)


def folded(name: str) -> str:
    """What is left of a name whatever its letter case and spacing; of a number, its value."""
    text = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("'#").rstrip(".")
    if whole := re.fullmatch(r"(-?)0*(\d+?)(\.0+)?", text):
        return whole[1] + whole[2]
    return re.sub(r"[\s_]+|(?<=[^\W\d])[.-](?=\w)", " ", text)


def position(what: str, name: str, known: Sequence[str], where: str) -> int:
    """The index of `name` in `known`, or an InputError that starts with `where`."""
    if name not in known:
        raise InputError(f"{where}: {unknown(what, name, known)}")
    return known.index(name)
