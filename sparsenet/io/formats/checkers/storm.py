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
# Between quotes, a private character stands for each mark that would split a label or end its line.
_MASKED = {ord(mark): 0xE000 + ord(mark) for mark in "[] \t,:!/"}
_UNMASKED = {private: mark for mark, private in _MASKED.items()}
_COMMENT = re.compile(r"//(?<!\S//).*")
_EXIT_MARK = re.compile(r"!(?=[\d.$+-])")  # unlike that of a label such as !(up)
_EXIT_TOLERANCE = 2e-3  # relative; the rates may have been rounded to a few digits


def read(text: Text, triplets: Triplets) -> None:
    """Read Storm's .tra file: the type of model, then lines of from, to and a value."""
    triplets.kind = kind_of(text.line())
    triplets.has_loops = True
    lowest = 2**53  # of the states that have a line
    highest = 0
    for block in text.blocks():
        sources, targets = add_triples(block, np.arange(len(block.first)), triplets, 2.0**53)
        lowest = int(sources.min(initial=lowest))
        highest = int(sources.max(initial=highest))
        triplets.size = max(triplets.size, highest + 1, int(targets.max(initial=0)) + 1)
    if not triplets.entries:
        raise InputError("has no transitions; add lines of from, to and a value")
    triplets.check_size()
    # The format has no counts, so these are the only signs of either mistake.
    if lowest > 0:
        triplets.notes.append("state 0 has no line, and absorbs; check that states count from 0")
    if highest < triplets.size - 1:
        triplets.notes.append(
            f"no state after {highest} has a line, so each absorbs; check that the file is whole"
        )
    triplets.notes += text.ending_notes()


def read_labels(text: Text, triplets: Triplets) -> None:
    """Read Storm's .lab file: the declared labels, then each state with its own."""
    declaration = "".join(piece for piece, _ in text.pieces("(?i)#END"))
    if not text.line():
        raise InputError("has no '#END' after its labels; it may be cut short, so write it again")
    declared = declaration.split()[1:]
    for name in declared:
        triplets.label(name, np.empty(0, np.int64))
    for block in text.blocks():
        tokens, row = block.rest()
        number, names = block.distinct(tokens)
        is_declared = np.isin(names, declared)[number]
        block.refuse(tokens, ~is_declared, "the label {} is not declared; add it before '#END'")
        triplets.label_all(names, number, block.states(block.first, triplets.size)[row])


def read_drn(text: Text, triplets: Triplets) -> None:
    """Read a DRN file. In continuous time its values are rates, and `!exit` must be their sum."""
    header, names = _header(text)
    triplets.kind = kind_of(" ".join(header.get("type", [])))
    triplets.has_loops = True
    value_type = " ".join(header.get("value_type", ["double"])).lower()
    if header.get("parameters") or "parametric" in value_type or "function" in value_type:
        raise InputError(PARAMETRIC)
    if "interval" in value_type:
        raise InputError("is an interval model, not one chain; export one with fixed values")
    (triplets.size, *_) = text.counts(header.get("nr_states", []), "the count of @nr_states", "DRN")
    body = _Body(triplets, header)
    for block in _blocks(text):
        body.take(block)
    absorbs = body.open_sums[0] == 0
    if body.states != triplets.size or (body.is_bare and not absorbs):
        raise InputError(
            f"it ends in state {body.states - 1:,} of {triplets.size:,}; write it again"
        )
    body.check_last_exit()
    triplets.notes += text.ending_notes()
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
        raise InputError(
            "is not a DRN file, or is cut short, as it has no '@model'; write it again"
        )
    lines = re.sub("//.*", "", lines)
    parts = (part.replace(":", " ").split() for part in lines.split("@"))
    names = re.search(r"@reward_models:? ?([^@]*)", lines)
    return {part[0]: part[1:] for part in parts if part}, names[1] if names else ""


def _blocks(text: Text) -> Iterator[Tokens]:
    """The tokens after `@model`, with each bracket and exit rate's `!` apart, and a quoted label as
    one."""
    for piece, line in text.pieces():
        piece = _QUOTED.sub(lambda found: found[0][1:-1].translate(_MASKED), piece)
        piece = _EXIT_MARK.sub("! ", _COMMENT.sub("", piece))
        yield tokens_of(piece.replace("[", " [ ").replace("]", " ] "), line, ":,", comment="")


class _Body:
    """Reads the lines after `@model`, a block at a time. A state's lines may span two blocks.

    width:       the number of rewards in each bracket.
    states:      the number of states seen so far.
    last_action: the last state that had an `action` line.
    is_bare:     whether the last line was a `state` or `action` line, with no transition after it.
    open_sums:   for the last state, whose lines may go on: its exit rate, or NaN if it gives none;
                 the sum of its rates; and that sum without self-loops.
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
        self.open_sums = np.array([np.nan, 0.0, 0.0])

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
        first = self.states - 1
        exits = self._states(block, np.flatnonzero(is_state), state[is_state])
        self._brackets(block, *block.rest(np.flatnonzero(is_action)), state[is_action], True)
        rows = np.flatnonzero(~is_state & ~is_action)
        block.refuse(block.first[rows], block.count[rows] != 2, "write 'to : value'")
        values = self._values(block, block.first[rows] + 1)
        targets = block.states(block.first[rows], self.triplets.size)
        self.triplets.add(state[rows], targets, values)
        sums = np.zeros((len(exits) + 1, 3))
        sums[1:, 0] = exits
        sums[:, 1] = np.bincount(state[rows] - first, values, len(sums))
        sums[:, 2] = np.bincount(state[rows] - first, values * (targets != state[rows]), len(sums))
        sums[0] += self.open_sums
        _check_exits(sums[:-1], first)
        self.open_sums = sums[-1]
        self.last_action = acting[-1]
        self.is_bare = bool(is_state[-1] or is_action[-1]) if len(lead) else self.is_bare

    def _states(self, block: Tokens, rows: Ints, expected: Ints) -> Floats:
        """Take the `state` lines in these rows, with their rewards and labels. Returns their exit
        rates, with NaN for a line that has none."""
        states = block.states(block.first[rows] + 1, self.triplets.size)
        block.refuse(block.first[rows] + 1, states != expected, "state {} is out of order")
        tokens, row = block.rest(rows, 2)
        is_mark = block.data[block.start[tokens]] == ord("!")
        is_mark &= block.end[tokens] == block.start[tokens] + 1
        is_exit = np.append(False, is_mark[:-1])[: len(tokens)]
        is_label = ~(self._brackets(block, tokens, row, states, False) | is_mark | is_exit)
        number, names = block.distinct(tokens[is_label])
        names = [name.translate(_UNMASKED) for name in names]
        self.triplets.label_all(names, number, states[row[is_label]])
        self.states += len(rows)
        exits = np.full(len(rows), np.nan)
        exits[row[is_exit]] = self._values(block, tokens[is_exit])
        return exits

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

    def check_last_exit(self) -> None:
        _check_exits(self.open_sums[None], self.states - 1)


def _check_exits(sums: Floats, first: int) -> None:
    """Refuse a state whose exit rate is not the sum of its rates, with or without self-loops.

    The states count from `first`, and each has a row of `sums`, like `_Body.open_sums`. A state
    fails if it has lost a line, or if probabilities were written in place of its rates.
    """
    exits, with_loops, without_loops = sums.T
    slack = _EXIT_TOLERANCE * exits
    wrong = np.flatnonzero((with_loops < exits - slack) | (without_loops > exits + slack))
    if len(wrong):
        k = wrong[0]
        raise InputError(
            f"the rates of state {first + k} sum to {with_loops[k]:.6g}, not to its exit rate "
            f"{exits[k]:.6g}; give rates, not probabilities, and check that no line is lost"
        )
