"""PRISM's explicit files of transitions, states, labels and rewards, apart or all in one.

A line of transitions is `from to value`, or a whole row as `from value:to value:to ...`.
"""

import re
from collections import Counter

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.io.formats.rewards import RewardDraft, unnamed
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text, Tokens, tokens_of

KINDS = {"ctmc": "continuous", "dtmc": "discrete"}
# PRISM's files cannot say which kind of time they have, so ours do with an empty label.
TIME_LABELS = {"continuous_time": "continuous", "discrete_time": "discrete"}
# No label or reward structure may have one of these names.
_KEYWORDS = """A bool C clock const ctmc ctmdp double dtmc E endinit endinvariant endmodule
endobservables endplayer endrewards endsystem F false filter formula func G global I init int
invariant label lts max mdp min module nondeterministic observable observables of P player Pmax Pmin
pomdp popta prob probabilistic pta R rate rewards Rmax Rmin S stochastic system true U W X"""
KEYWORDS = frozenset(_KEYWORDS.split())
# The line that starts a section of a file that has all in one. Any other comment is only that.
_SECTION = (
    r"#[ \t]*(?:Reward structure\b.*|(States|Labels|State rewards|Transition rewards|Observations)"
    r"[ \t:]*(?:\(.*\))?[ \t]*)$"
)
_LABEL = re.compile(r'(\d{1,9})\s*=\s*"([^"]*)"')
# For each byte, whether a word that starts with it continues a number, and so is no action's name.
_IS_IN_NUMBER = np.isin(np.arange(256), list(b"0123456789+-.,*/%"))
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
    """The kind of time, "continuous" or "discrete", of a type of model in PRISM or Storm."""
    name = word.strip().lower()
    if name in _NOT_CHAINS:
        raise InputError(f"is {_NOT_CHAINS[name]}, not a Markov chain; export a CTMC or a DTMC")
    if name not in KINDS:
        raise InputError(
            f"is not a Markov chain of PRISM or Storm, as it has {word[:20]!r} in place of the "
            "type; export a CTMC or a DTMC"
        )
    return KINDS[name]


def read(text: Text, triplets: Triplets) -> None:
    """Read the transitions, and any sections that follow them."""
    while text.peek().startswith("#"):
        found = re.match(r"#\s*[Tt]ransitions\s*\((.*)\)", text.line())
        if found and found[1].strip().lower() in KINDS | _NOT_CHAINS:
            triplets.kind = kind_of(found[1])
    counts = text.counts(text.line().split(), "the numbers of states and transitions", ".tra")
    if len(counts) > 2:
        raise text.error(
            f"{len(counts)} numbers in the header mean a nondeterministic model (MDP), not a "
            "Markov chain; export a CTMC or a DTMC, or begin with the numbers of states and "
            "transitions"
        )
    if len(counts) < 2:
        raise text.error("give the numbers of states and transitions")
    triplets.size = counts[0]
    triplets.has_loops = True
    for piece, line in text.pieces(_SECTION):
        _transitions(*_tokens(piece, line), triplets)
    if triplets.entries + len(triplets.labels.get("init", ())) != counts[1]:
        triplets.expect(counts[1])
    triplets.check_size()
    _sections(text, triplets)
    triplets.notes += text.ending_notes()


def _tokens(piece: str, line: int) -> tuple[Tokens, bool]:
    """The tokens of a piece of text, and whether each of its lines holds a whole row."""
    is_rows = ":" in piece and bool(re.search(r"(?m)^[ \t]*\d+[ \t]+[^\s:#]+:\d", piece))
    return tokens_of(piece, line, ":" if is_rows else ""), is_rows


def _transitions(block: Tokens, is_rows: bool, triplets: Triplets) -> None:
    """Add a block of transitions. A line that starts with a dash marks an initial state."""
    lead = block.first
    is_mark = (block.data[block.start[lead]] == ord("-")) & np.isnan(block.value[lead])
    is_mark &= block.count > 1
    if is_mark.any():
        triplets.label("init", block.states(lead[is_mark] + 1, triplets.size))
    rows = np.flatnonzero(~is_mark)
    if not is_rows:
        add_triples(block, rows, triplets, triplets.size)
        return
    sources, targets, tokens = _by_rows(block, rows, triplets.size)
    triplets.add(sources, targets, _values(block, tokens))


def _by_rows(block: Tokens, rows: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """The source, the target and the value's token of each entry, on lines that hold whole rows."""
    lead = block.first
    tokens, row = block.rest(rows)
    # An action's name follows a second colon.
    is_action = _is_action(block, tokens) & (block.data[block.start[tokens] - 1] == ord(":"))
    tokens = tokens[~is_action]
    row = row[~is_action]
    block.refuse(lead[rows], np.bincount(row, minlength=len(rows)) % 2 == 1, "give value:state")
    return block.states(lead[rows], size)[row[::2]], block.states(tokens[1::2], size), tokens[::2]


def add_triples(block: Tokens, rows: Ints, triplets: Triplets, size: float) -> tuple[Ints, Ints]:
    """Add lines of from, to, a value and perhaps an action. Returns their sources and targets."""
    lead = block.first[rows]
    count = block.count[rows]
    block.refuse(lead, count < 3, "a transition needs from, to and a value; complete the line")
    values = _values(block, lead + 2)
    is_long = (count > 4) | ((count == 4) & ~_is_action(block, lead + count - 1))
    cause = (
        "too many numbers; write each value with no space in it. A nondeterministic model is no "
        "Markov chain"
    )
    block.refuse(lead, is_long, cause)
    sources, targets = (block.states(lead + k, size) for k in (0, 1))
    triplets.add(sources, targets, values)
    return sources, targets


def _is_action(block: Tokens, tokens: Ints) -> Mask:
    """Whether each token can be an action's name, unlike the end of `2 500,5` or `1 /3`."""
    return ~_IS_IN_NUMBER[block.data[block.start[tokens]]]


def _values(block: Tokens, tokens: np.ndarray) -> np.ndarray:
    values = block.value[tokens]
    cause = "{} is not a number; correct it. A parametric or interval model is not one chain"
    block.refuse(tokens, np.isnan(values), cause)
    block.refuse(tokens, values < 0, "{} is negative; give a rate or a probability")
    return values


def _sections(text: Text, triplets: Triplets) -> None:
    """Read the states, labels and rewards that follow the transitions in one file."""
    name = ""
    nameless = Counter[str]()
    for heading in iter(text.line, ""):
        rewards = re.match(r"#\s*(State|Transition) rewards", heading)
        if re.match(r"#\s*States", heading):
            read_states(text, triplets, _SECTION)
        elif re.match(r"#\s*Labels", heading):
            read_labels(text, triplets, _SECTION)
        elif rewards:
            draft = triplets.reward(name or unnamed(nameless[rewards[1]]))
            if not name:
                nameless[rewards[1]] += 1
            read_rewards(text, draft, triplets.size, rewards[1].lower(), _SECTION)
            # One name covers a section of states and that of transitions directly after it.
            if not (rewards[1] == "State" and "Transition rewards" in text.peek()):
                name = ""
        else:
            name = _reward_name(heading)
            if any(piece.strip() for piece, _ in list(text.pieces(_SECTION))):
                triplets.notes.append(f"the section {heading[:40]!r} was not used")


def _reward_name(heading: str) -> str:
    found = re.match(r'#\s*Reward structure:?\s*"?([^"]*)', heading)
    return found[1].strip() if found else ""


def reward_name(text: Text) -> str:
    """Take the comments that begin a file of rewards, and return the name that they give, or ""."""
    name = ""
    while text.peek().startswith("#"):
        name = _reward_name(text.line()) or name
    return name


def _after_comments(text: Text) -> str:
    while text.peek().startswith("#"):
        text.line()
    return text.line()


def read_states(text: Text, triplets: Triplets, until: str = "") -> None:
    """Read a .sta file: the variables' names, then a line such as `0:(1,true)` for each state.

    A section of a longer file ends at a match of `until`.
    """
    header = _after_comments(text)
    if not header or ":" in header:
        raise text.error("it is not a .sta file, which begins with the variables, as in (x,y)")
    names = [name.strip() for name in header.strip("()").split(",")]
    states = [np.empty(0, np.int64)]
    parts: list[Floats] = [np.empty((0, len(names)))]
    for piece, line in text.pieces(until):
        in_numbers = piece.lower().replace("true", " 1 ").replace("false", " 0 ")
        block = tokens_of(in_numbers, line, ":(,)")
        block.refuse(block.first, block.count != len(names) + 1, f"give {len(names)} values")
        states.append(block.states(block.first, triplets.size))
        parts.append(block.numbers(block.rest()[0]).reshape(-1, len(names)))
    found = np.concatenate(states)
    table = np.concatenate(parts)
    if not len(found) == len(np.unique(found)) == triplets.size:
        raise InputError(f"it does not list the chain's {triplets.size:,} states; export it again")
    for name, values in zip(names, table[np.argsort(found)].T, strict=True):
        triplets.variable(name, values)


def read_labels(text: Text, triplets: Triplets, until: str = "") -> None:
    """Read a .lab file: the labels' numbers and names, then lines such as `3: 0 2`.

    A section of a longer file ends at a match of `until`.
    """
    header = _after_comments(text)
    declared = sorted((int(number), name) for number, name in _LABEL.findall(header))
    numbers = [number for number, _ in declared]
    names = [name for _, name in declared]
    unread = _LABEL.sub("", header).partition("#")[0].strip(" \t,;")
    if unread or not declared or len(set(numbers)) < len(numbers):
        raise text.error(
            'it is not a .lab file, which begins with the labels, as in 0="init" 1="deadlock"'
        )
    for block in text.blocks(":", until=until):
        tokens, row = block.rest()
        number = block.value[tokens]
        block.refuse(tokens, ~np.isin(number, numbers), "{} is no label's number")
        states = block.states(block.first, triplets.size)[row]
        triplets.label_all(names, np.searchsorted(numbers, number), states)
    for name in names:
        if name in TIME_LABELS and not len(triplets.labels.get(name, ())):
            triplets.kind = triplets.kind or TIME_LABELS[name]
            triplets.labels.pop(name, None)


def read_rewards(text: Text, draft: RewardDraft, size: int, part: str, until: str = "") -> None:
    """Read rewards. Storm's files lack PRISM's line of counts.

    `part` is "state" or "transition", or "" if only the lines show which. A section of a longer
    file ends at a match of `until`.
    """
    first = text.peek().partition("#")[0].split()
    announced = None
    if len(first) == 2 and first[0] == str(size):
        announced = text.counts(first, "the numbers of states and rewards", "reward")[1]
        text.line()
    count = 0
    for piece, line in text.pieces(until):
        block, is_rows = _tokens(piece, line)
        if not len(block.first):
            continue
        if not part:
            part = "state" if not is_rows and (block.count == 2).all() else "transition"
        if part == "state":
            count += _state_rewards(block, draft, size)
        else:
            count += _transition_rewards(block, is_rows, draft, size)
    if announced not in (None, count):
        raise InputError(
            f"it announces {announced:,} rewards, but has {count:,}; it may be cut short, so "
            "write it again"
        )
    if announced is None and part == "state" and count > 1:
        _refuse_other_counts(first, draft, count)


def _refuse_other_counts(first: list[str], draft: RewardDraft, count: int) -> None:
    """Refuse `count` lines of state rewards if the `first` fits the others as their line of counts.

    It would then be PRISM's file of a smaller chain, rather than Storm's of this one.
    """
    assert draft.state is not None
    if not (len(first) == 2 and first[0].isdecimal() and first[1] == str(count - 1)):
        return
    claimed = int(first[0])
    if draft.state[:claimed].any() and not draft.state[claimed + 1 :].any():
        raise InputError(
            f"its first line looks like the counts of a chain of {claimed:,} states; if it "
            f"is a reward, put the line '{len(draft.state)} {count}' before it"
        )


def _transition_rewards(block: Tokens, is_rows: bool, draft: RewardDraft, size: int) -> int:
    """Add a block of rewards of transitions, and return their number."""
    lead = block.first
    if is_rows:
        sources, targets, tokens = _by_rows(block, np.arange(len(lead)), size)
    else:
        has_action = _is_action(block, lead + block.count - 1)
        is_wrong = (block.count < 3) | (block.count > np.where(has_action, 4, 3))
        block.refuse(lead, is_wrong, f"give from, to and a reward, for a chain of {size:,} states")
        sources = block.states(lead, size)
        targets = block.states(lead + 1, size)
        tokens = lead + 2
    draft.add(sources, targets, block.numbers(tokens))
    return len(tokens)


def _state_rewards(block: Tokens, draft: RewardDraft, size: int) -> int:
    """Add a block of rewards of states, and return their number."""
    block.refuse(block.first, block.count != 2, "give a state and its reward")
    states = block.states(block.first, size)
    draft.state = np.zeros(size) if draft.state is None else draft.state
    is_again = (np.bincount(states)[states] > 1) | (draft.state[states] != 0)
    block.refuse(block.first, is_again, "state {} is given two rewards; keep one")
    draft.state[states] = block.numbers(block.first + 1)
    return len(states)
