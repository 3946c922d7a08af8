"""PRISM's explicit files: transitions in either form, states, labels, and all of them in one."""

import re

import numpy as np

from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text, Tokens, tokens_of

KINDS = {"ctmc": "continuous", "dtmc": "discrete"}
_SECTION = r"#[ \t]*(States|Labels|Reward structure|State rewards|Transition rewards|Observations)"
_NOT_CHAINS = {
    "mdp": "a nondeterministic model (MDP)",
    "pomdp": "a nondeterministic model (POMDP)",
    "ma": "a nondeterministic model (Markov automaton)",
    "markov automaton": "a nondeterministic model (Markov automaton)",
    "smg": "a nondeterministic model (stochastic game)",
    "lts": "a nondeterministic model (LTS)",
    "idtmc": "an interval model (IDTMC)",
    "imdp": "a nondeterministic interval model (IMDP)",
}
PARAMETRIC = "is a parametric model, not one chain; give its parameters values and export it again"


def kind_of(word: str) -> str:
    """Continuous or discrete, from the name that PRISM and Storm give a type of model."""
    if (name := word.strip().lower()) not in KINDS:
        what = _NOT_CHAINS.get(name, f"a model of type {word[:20]!r}")
        raise InputError(f"is {what}, not a Markov chain; export a CTMC or a DTMC")
    return KINDS[name]


def read(text: Text, triplets: Triplets) -> None:
    while text.peek().startswith("#"):
        if found := re.match(r"#\s*Transitions\s*\((.*)\)", text.line()):
            triplets.kind = kind_of(found[1])
    counts = text.counts(text.line().split(), "the numbers of states and transitions")
    if len(counts) > 2:
        raise text.error(
            f"{len(counts)} numbers in the header mean a nondeterministic model (MDP), not a "
            "Markov chain; export a CTMC or a DTMC"
        )
    if len(counts) < 2:
        raise text.error("give the numbers of states and transitions")
    triplets.size, triplets.has_loops = counts[0], True
    for piece, line in text.pieces(_SECTION):
        is_rows = ":" in piece and bool(re.search(r"(?m)^[ \t]*\d+[ \t]+[^\s:#]+:\d", piece))
        _transitions(tokens_of(piece, line, ":" * is_rows), triplets, is_rows)
    if triplets.entries + len(triplets.labels.get("init", ())) != counts[1]:
        triplets.expect(counts[1])
    triplets.check_size()
    _sections(text, triplets)


def _transitions(block: Tokens, triplets: Triplets, is_rows: bool) -> None:
    lead = block.first
    is_mark = (block.data[block.start[lead]] == ord("-")) & np.isnan(block.value[lead])
    is_mark &= block.count > 1
    if is_mark.any():
        triplets.label("init", block.states(lead[is_mark] + 1, triplets.size))
    rows = np.flatnonzero(~is_mark)
    if not is_rows:
        add_triples(block, rows, triplets, triplets.size)
        return
    tokens, row = block.rest(rows)
    # An action's name follows a second colon.
    is_action = np.isnan(block.value[tokens]) & (block.data[block.start[tokens] - 1] == ord(":"))
    tokens, row = tokens[~is_action], row[~is_action]
    block.refuse(lead[rows], np.bincount(row, minlength=len(rows)) % 2 == 1, "give value:state")
    sources = block.states(lead[rows], triplets.size)[row[::2]]
    triplets.add(sources, block.states(tokens[1::2], triplets.size), _values(block, tokens[::2]))


def add_triples(block: Tokens, rows: np.ndarray, triplets: Triplets, size: float) -> int:
    """Lines of from, to, value and perhaps an action. Returns the greatest state."""
    lead, count = block.first[rows], block.count[rows]
    block.refuse(lead, count < 3, "a transition needs from, to and a value; complete the line")
    values = _values(block, lead + 2)
    is_long = (count > 4) | ((count == 4) & ~np.isnan(block.value[lead + count - 1]))
    block.refuse(lead, is_long, "too many numbers; a nondeterministic model is no Markov chain")
    sources, targets = (block.states(lead + k, size) for k in (0, 1))
    triplets.add(sources, targets, values)
    return int(max(sources.max(initial=0), targets.max(initial=0)))


def _values(block: Tokens, tokens: np.ndarray) -> np.ndarray:
    values = block.value[tokens]
    cause = "{} is not a number; correct it. A parametric or interval model is not one chain"
    block.refuse(tokens, np.isnan(values), cause)
    block.refuse(tokens, values < 0, "{} is negative; give a rate or a probability")
    return values


def _sections(text: Text, triplets: Triplets) -> None:
    name = ""
    while heading := text.line():
        if re.match(r"#\s*States", heading):
            read_states(text, triplets)
        elif re.match(r"#\s*Labels", heading):
            read_labels(text, triplets)
        elif re.match(r"#\s*State rewards", heading):
            _state_rewards(text, triplets, name)
        else:
            name = heading.partition('"')[2].rstrip('"') or "reward"
            for _ in text.pieces(_SECTION):
                pass


def _after_comments(text: Text) -> str:
    while text.peek().startswith("#"):
        text.line()
    return text.line()


def read_states(text: Text, triplets: Triplets) -> None:
    names = [name.strip() for name in _after_comments(text).strip("()").split(",")]
    states = [np.empty(0, np.int64)]
    parts: list[Floats] = [np.empty((0, len(names)))]
    for piece, line in text.pieces(_SECTION):
        block = tokens_of(piece.replace("true", "1").replace("false", "0"), line, ":(,)")
        block.refuse(block.first, block.count != len(names) + 1, f"give {len(names)} values")
        states.append(block.states(block.first, triplets.size))
        parts.append(block.numbers(block.rest()[0]).reshape(-1, len(names)))
    found, table = np.concatenate(states), np.concatenate(parts)
    if not len(found) == len(np.unique(found)) == triplets.size:
        raise InputError(f"it does not list the chain's {triplets.size:,} states; export it again")
    triplets.variables = dict(zip(names, table[np.argsort(found)].T, strict=True))


def read_labels(text: Text, triplets: Triplets) -> None:
    names = re.findall(r'(\d{1,9})\s*=\s*"([^"]*)"', _after_comments(text))
    if [int(number) for number, _ in names] != list(range(len(names) or 1)):
        raise text.error('expected the labels, as in 0="init" 1="deadlock"')
    for block in text.blocks(":", until=_SECTION):
        tokens, row = block.rest()
        number = block.value[tokens]
        block.refuse(tokens, ~np.isin(number, range(len(names))), "{} is no label's number")
        states = block.states(block.first, triplets.size)[row]
        triplets.label_all([name for _, name in names], number.astype(np.int64), states)


def _state_rewards(text: Text, triplets: Triplets, name: str) -> None:
    text.counts(text.line().split(), "the numbers of states and rewards")
    reward = np.zeros(triplets.size)
    for block in text.blocks(until=_SECTION):
        block.refuse(block.first, block.count != 2, "give a state and its reward")
        reward[block.states(block.first, triplets.size)] = block.numbers(block.first + 1)
    if reward.any():
        triplets.rewards[name] = reward
