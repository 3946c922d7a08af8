"""Reading the files of states, labels and rewards that lie beside a matrix file."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.io import files
from sparsenet.io.formats.checkers import prism, storm
from sparsenet.io.formats.rewards import RewardDraft
from sparsenet.io.formats.tabular import cells
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text

# The end of the name of one of PRISM's or Storm's files of rewards.
REWARDS = r"(?i)(\.srew|\.trew|(\.state|\.trans)?\.rew)(\.gz|\.xz|\.bz2)?$"
# What earns the rewards of a file, by the end of its name.
_PARTS = {
    ".srew": "state",
    ".state.rew": "state",
    ".trew": "transition",
    ".trans.rew": "transition",
}
REWARD_TABLE = ".rewards.csv"


@contextmanager
def text_of(path: files.Path) -> Iterator[Text]:
    with files.reading(path), files.opened(path) as stream:
        yield Text(stream)


def read_beside(stem: str, suffix: str, triplets: Triplets) -> None:
    """Read the files that share the `stem` of a matrix file's name.

    A file of rewards that does not fit may be left over from another chain, so it gets a note
    rather than an error. No file of rewards is then used, since a part would pass for the whole.
    """
    if suffix == ".tra":
        _read(stem, ".sta", prism.read_states, triplets)
        _read(stem, ".lab", _labels, triplets)
        triplets.labels.setdefault("init", np.zeros(1, np.int64))
    known = dict(triplets.rewards)
    try:
        if suffix == ".tra":
            _rewards(reward_files(stem), triplets)
        elif suffix not in (".drn", ".umb", ".pexp") and not triplets.names:
            _read(stem, REWARD_TABLE, _reward_table, triplets)
    except InputError as error:
        triplets.rewards = known
        triplets.notes.append(f"the rewards beside it were not used ({error})")


def _existing(stem: str, suffix: str) -> str | None:
    paths = (stem + s + end for s in (suffix, suffix.upper()) for end in ("", ".gz", ".xz", ".bz2"))
    return next(filter(os.path.isfile, paths), None)


def _read(
    stem: str, suffix: str, read: Callable[[Text, Triplets], None], triplets: Triplets
) -> None:
    path = _existing(stem, suffix)
    if path:
        with text_of(path) as text:
            read(text, triplets)
        triplets.notes += [f"{path}: {note}" for note in text.ending_notes()]


def _labels(text: Text, triplets: Triplets) -> None:
    (storm if text.peek().upper().startswith("#DECLARATION") else prism).read_labels(text, triplets)


def reward_files(stem: str) -> dict[str, str]:
    """The files of rewards that belong to a matrix file, each with its tag.

    For the stem q, the tag of q.srew is "", of PRISM's q1.srew "1", and of Storm's q.cost.srew
    ".cost".
    """
    found = {}
    for path in sorted(glob.glob(glob.escape(stem) + "*.*[rR][eE][wW]*")):
        own_stem = re.sub(REWARDS, "", path)
        tag = own_stem[len(stem) :]
        if own_stem != path and re.fullmatch(r"\d*|\.[^.]+", tag):
            is_copy = os.path.isfile(re.sub(r"\.(gz|xz|bz2)$", "", path)) and "rew." in path[-8:]
            is_of_another_chain = tag and _existing(own_stem, ".tra")
            if not (is_copy or is_of_another_chain):
                found[path] = tag
    return found


def _rewards(paths: dict[str, str], triplets: Triplets) -> None:
    """Read files of rewards. One that names no structure takes the name of another with its tag."""
    names = {}
    for path in paths:
        with text_of(path) as text:
            names[path] = prism.reward_name(text)
    by_tag = {paths[path]: name for path, name in names.items() if name}
    for path, tag in paths.items():
        name = names[path] or by_tag.get(tag) or (tag[1:] if "." in tag else f"reward{tag}")
        triplets.notes += read_rewards(path, triplets.reward(name), triplets.size)


def read_rewards(path: files.Path, draft: RewardDraft, size: int) -> list[str]:
    """Read one of PRISM's or Storm's files of rewards into `draft`, and return any notes on it."""
    suffix = re.search(REWARDS, os.fspath(path))
    part = _PARTS.get(suffix[1].lower(), "") if suffix else ""
    with text_of(path) as text:
        prism.reward_name(text)
        if not text.peek():
            raise InputError("is empty; write it again")
        prism.read_rewards(text, draft, size, part)
    return [f"{os.fspath(path)}: {note}" for note in text.ending_notes()]


def _reward_table(text: Text, triplets: Triplets) -> None:
    """Read the table that `export` writes: each state's number, then what it earns by each name."""
    table = cells.of_text(text)
    first, *names = table.row(0)
    values = table.value[1:]
    if first != "state" or not np.array_equal(values[:, 0], np.arange(triplets.size)):
        raise InputError(f"it does not list the states from 0 to {triplets.size - 1:,}")
    body = table.take(slice(1, None))
    body.refuse(~body.is_number, "{} is not a number")
    for name, amounts in zip(names, values.T[1:], strict=True):
        name = re.sub(r"^'(?=[=+@-])", "", name)
        triplets.rewards.setdefault(name, RewardDraft(triplets.comm, amounts))
