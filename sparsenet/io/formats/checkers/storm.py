"""Storm's explicit transitions and labels, and its DRN format."""

import re
from collections.abc import Iterator

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.io.formats.checkers.prism import PARAMETRIC, add_triples, kind_of
from sparsenet.io.formats.rewards import unnamed
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text, Tokens, tokens_of

_QUOTED = re.compile(r'"[^"\n]*"')
_SPACE = "\x7f"  # stands for a space between quotes


def read(text: Text, triplets: Triplets) -> None:
    """Read Storm's .tra file: the type of model, then lines of from, to and a value."""
    triplets.kind = kind_of(text.line())
    triplets.has_loops = True
    for block in text.blocks():
        last = add_triples(block, np.arange(len(block.first)), triplets, 2.0**53)
        triplets.size = max(triplets.size, last + 1)
    if not triplets.entries:
        raise InputError("has no transitions; add lines of from, to and a value")
    triplets.check_size()


def read_labels(text: Text, triplets: Triplets) -> None:
    """Read Storm's .lab file: the declared labels, then each state with its own."""
    text.line()
    for name in "".join(piece for piece, _ in text.pieces("#END")).split():
        triplets.label(name, np.empty(0, np.int64))
    text.line()
    for block in text.blocks():
        tokens, row = block.rest()
        number, names = block.distinct(tokens)
        triplets.label_all(names, number, block.states(block.first, triplets.size)[row])


def read_drn(text: Text, triplets: Triplets) -> None:
    """Read a DRN file. In continuous time its values are rates, and `!exit` is only their sum."""
    header, names = _header(text)
    triplets.kind = kind_of(" ".join(header.get("type", "?")))
    triplets.has_loops = True
    value_type = " ".join(header.get("value_type", ["double"])).lower()
    if header.get("parameters") or "parametric" in value_type or "function" in value_type:
        raise InputError(PARAMETRIC)
    if "interval" in value_type:
        raise InputError("is an interval model, not one chain; export one with fixed values")
    (triplets.size, *_) = text.counts(header.get("nr_states", []), "a count after @nr_states")
    body = _Body(triplets, header)
    for block in _blocks(text):
        body.take(block)
    if body.states != triplets.size or body.is_bare:
        raise InputError(
            f"it ends in state {body.states - 1:,} of {triplets.size:,}; write it again"
        )
    body.check_exits()
    for k, name in enumerate(_reward_names(names, body.width)):
        draft = triplets.reward(name)
        draft.state, draft.action = np.zeros((2, triplets.size))
        for is_action, states, amounts in body.rewards if body.width else ():
            (draft.action if is_action else draft.state)[states] = amounts[:, k]


def _reward_names(text: str, width: int) -> list[str]:
    """The names of the `width` rewards. In the text a space follows each, and one may be empty."""
    names = text.split()
    if len(names) < width:
        line = next((line for line in text.split("\n") if line.strip()), "")
        names = [*line.split(" "), *[""] * width][:width]
    if width and (len(names) > width or list(filter(None, names)) != text.split()):
        raise InputError(
            f"@reward_models does not fit the {width} values in each bracket; write it again"
        )
    return [
        name or unnamed(names[:k].count("") + ("reward" in names)) for k, name in enumerate(names)
    ]


def _header(text: Text) -> tuple[dict[str, list[str]], str]:
    """The words of each `@` part before `@model`, and the raw text of `@reward_models`."""
    lines = "".join(piece for piece, _ in text.pieces(r"@model\b"))
    if not text.line():
        raise InputError("has no line '@model'; check that it is a whole DRN file")
    lines = re.sub("//.*", "", lines)
    parts = (part.replace(":", " ").split() for part in lines.split("@"))
    names = re.search(r"@reward_models:? ?([^@]*)", lines)
    return {part[0]: part[1:] for part in parts if part}, names[1] if names else ""


def _blocks(text: Text) -> Iterator[Tokens]:
    """The tokens after `@model`, with each bracket and `!` apart, and a quoted label as one."""
    for piece, line in text.pieces():
        piece = _QUOTED.sub(lambda found: re.sub(r"[][ ,:]", _SPACE, found[0][1:-1]), piece)
        piece = piece.replace("!", "! ").replace("[", " [ ").replace("]", " ] ")
        yield tokens_of(piece, line, ":,", "/")


class _Body:
    """Reads the lines after `@model`, a block at a time. A state's lines may span two blocks.

    width:       the number of rewards in each bracket.
    states:      the number of states seen so far.
    last_action: the last state that had an `action` line.
    is_bare:     whether the last line was a `state` line, with no transitions after it.
    """

    def __init__(self, triplets: Triplets, header: dict[str, list[str]]) -> None:
        self.triplets = triplets
        self.width = 0
        names = tokens_of(" ".join(header.get("placeholders", [])))
        self.placeholders = dict(
            zip(names.names(np.arange(0, len(names.start), 2)), names.value[1::2], strict=False)
        )
        self.states = 0
        self.last_action = -1
        self.is_bare = True
        self.rewards: list[tuple[bool, Ints, Floats]] = []  # is of actions, states, amounts
        self.exit = 0.0  # the latest state's declared exit rate
        self.spent = 0.0  # the sum of its rates so far

    def take(self, block: Tokens) -> None:
        lead = block.data[block.start[block.first]]
        is_state = lead == ord("s")
        is_action = lead == ord("a")
        state = self.states - 1 + is_state.cumsum()
        block.refuse(
            block.first, (state < 0) | (block.count < 2), "expected 'state 0' or 'to : value'"
        )
        acting = np.append(self.last_action, state[is_action])
        cause = "a second action makes this a nondeterministic model, not a Markov chain"
        block.refuse(block.first[is_action], np.diff(acting) == 0, cause)
        self._states(block, np.flatnonzero(is_state), state[is_state])
        self._brackets(block, *block.rest(np.flatnonzero(is_action)), state[is_action], True)
        rows = np.flatnonzero(~is_state & ~is_action)
        block.refuse(block.first[rows], block.count[rows] != 2, "write 'to : value'")
        values = self._values(block, block.first[rows] + 1)
        self.triplets.add(state[rows], block.states(block.first[rows], self.triplets.size), values)
        if is_state.any():
            self.spent = 0.0
        self.spent += values[state[rows] == self.states - 1].sum()
        self.last_action = acting[-1]
        self.is_bare = bool(is_state[-1]) if len(lead) else self.is_bare

    def _states(self, block: Tokens, rows: Ints, expected: Ints) -> None:
        """Take the `state` lines in these rows, with their exit rates, rewards and labels."""
        states = block.states(block.first[rows] + 1, self.triplets.size)
        block.refuse(block.first[rows] + 1, states != expected, "state {} is out of order")
        tokens, row = block.rest(rows, 2)
        is_mark = block.data[block.start[tokens]] == ord("!")
        is_exit = np.append(False, is_mark[:-1])[: len(tokens)]
        is_label = ~(self._brackets(block, tokens, row, states, False) | is_mark | is_exit)
        number, names = block.distinct(tokens[is_label])
        names = [name.replace(_SPACE, " ") for name in names]
        self.triplets.label_all(names, number, states[row[is_label]])
        if len(rows):
            self.states = int(states[-1]) + 1
            self.exit = self._values(block, tokens[is_exit & (row == len(rows) - 1)]).sum()

    def _brackets(
        self, block: Tokens, tokens: Ints, row: Ints, states: Ints, is_action: bool
    ) -> Mask:
        """Take the rewards among these tokens, and return a mask of the tokens that
        brackets cover."""
        opens, closes = (block.data[block.start[tokens]] == mark for mark in b"[]")
        depth = opens.cumsum() - closes.cumsum()
        is_last = np.diff(row, append=len(states)) > 0
        is_wrong = (depth < 0) | (depth > 1) | (is_last & (depth != 0))
        block.refuse(tokens, is_wrong, "its brackets do not match; write rewards as [1, 2]")
        is_reward = (depth > 0) & ~opens
        if is_reward.any():
            counts = np.bincount(row[is_reward], minlength=len(states))
            self.width = self.width or int(counts[counts > 0][0])
            is_wrong = is_reward & (counts[row] != self.width)
            block.refuse(tokens, is_wrong, f"give {self.width} rewards, as on the other lines")
            amounts = self._values(block, tokens[is_reward], -np.inf).reshape(-1, self.width)
            self.rewards.append((is_action, states[counts > 0], amounts))
        return (depth > 0) | closes

    def _values(self, block: Tokens, tokens: Ints, least: float = 0.0) -> Floats:
        values = block.value[tokens]
        named = np.isnan(values)
        number, names = block.distinct(tokens[named])
        values[named] = np.array([self.placeholders.get(name, np.nan) for name in names])[number]
        block.refuse(tokens, ~(values >= least), "{} is not a rate or a probability; correct it")
        return values

    def check_exits(self) -> None:
        """Check the last state's rates against its exit rate, which shows if the file was cut
        short.
        """
        if self.spent < (1 - 2e-3) * self.exit:
            raise InputError("the last state's rates fall short of its exit rate; write it again")
