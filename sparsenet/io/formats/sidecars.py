"""The files that are read with a matrix because they lie beside it, and files of rewards."""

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

REWARDS = r"(?i)(\.srew|\.trew|(\.state|\.trans)?\.rew)(\.gz|\.xz|\.bz2)?$"
REWARD_TABLE = ".rewards.csv"


@contextmanager
def text_of(path: files.Path) -> Iterator[Text]:
    with files.reading(path), files.opened(path) as stream:
        yield Text(stream)


def read_beside(stem: str, suffix: str, triplets: Triplets) -> None:
    """A file of rewards that does not fit may be left from another chain, so it is no fault. But
    then none is used, since a part of a reward would pass for the whole."""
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
    if path := _existing(stem, suffix):
        with text_of(path) as text:
            read(text, triplets)


def _labels(text: Text, triplets: Triplets) -> None:
    (storm if text.peek().upper().startswith("#DECLARATION") else prism).read_labels(text, triplets)


def reward_files(stem: str) -> dict[str, str]:
    """q.srew, PRISM's q1.srew and Storm's q.cost.srew, and the like; each with its tag."""
    found = {}
    for path in sorted(glob.glob(glob.escape(stem) + "*.*[rR][eE][wW]*")):
        own = re.sub(REWARDS, "", path)
        if own != path and re.fullmatch(r"\d*|\.[^.]+", tag := own[len(stem) :]):
            is_copy = os.path.isfile(re.sub(r"\.(gz|xz|bz2)$", "", path)) and "rew." in path[-8:]
            if not (is_copy or (tag and _existing(own, ".tra"))):
                found[path] = tag
    return found


def _rewards(paths: dict[str, str], triplets: Triplets) -> None:
    """A file that names no structure belongs to that of the other file with its tag."""
    names = {}
    for path in paths:
        with text_of(path) as text:
            names[path] = prism.reward_name(text)
    by_tag = {paths[path]: name for path, name in names.items() if name}
    for path, tag in paths.items():
        name = names[path] or by_tag.get(tag) or (tag[1:] if "." in tag else f"reward{tag}")
        read_rewards(path, triplets.reward(name), triplets.size)


def read_rewards(path: files.Path, draft: RewardDraft, size: int) -> None:
    with text_of(path) as text:
        prism.reward_name(text)
        if not text.peek():
            raise InputError("is empty; write it again")
        prism.read_rewards(text, draft, size)


def _reward_table(text: Text, triplets: Triplets) -> None:
    """As `export` writes it: each state's number, and then what it earns under each name."""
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
