"""From a text of properties to the tree of each."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sparsenet.generators.kinds.prism import grammar, syntax
from sparsenet.generators.kinds.prism.syntax import Node

# What to call a construct that the grammar has refused.
_UNSUPPORTED = {
    r"\bmulti\s*\(": "multi-objective properties",
    r"\bquantile\s*\(": "quantiles",
    r"(?<![\w<>])(?<![<>]=)[AE]\s*\[": "the path quantifiers A and E",
    r"<<[^<>]*>>|\[\[[^][]*\]\]": "coalitions of players and their strategies",
    r"\|\|": "conditional probabilities",
    r"\b[FGUC]\s*(\^\s*)?\{": "paths with a bound on a reward",
    r"\}\s*/\s*\{": "ratios of two rewards",
    r"\b[PSR]\s*\(\s*\w+\s*\)\s*[=<>{m]": "modifiers of an operator, as in P(name),",
    r"(min|max)\s*(min|max)\s*=\s*\?": "the operators of interval models, such as Pminmax,",
    r"\b(HOA|Fc|F0)\b": "automata and the reward operators Fc and F0",
}
# This has the form of a filter in the older syntax, so the grammar may not refuse it.
_DISCOUNT = {r"\b[CF]\s*\{\s*discount\s*=": "discounted rewards"}
_GOES_ON = re.compile(r"\s*(?:[-+*/^&|=<>?:,;[{)\]]|!=)")
_IS_WHOLE = re.compile(
    r'([])}"]|\b(?!(const|int|double|bool|formula|label|filter|func|min|max)\b)\w+)\s*\Z'
)
# What starts another item on the line of a property, after the bracket that ends it.
_ANOTHER = re.compile(r'[ \t]*(?:"|(?:const|formula|label|filter|[PSRT](?:min|max)?)\b)')

_OPERATORS = {"P": "CHANCE", "S": "LONG_RUN", "LRA": "LONG_RUN", "R": "REWARD", "T": "TIME"}
_OPERATOR = re.compile(rf"({'|'.join(_OPERATORS)})(?:min|max)?")
_SURELY_ASKS = re.compile(r"\s*(?:min|max)?\s*=\s*\?")
_WITH_OWN_BRACKET = ("X", "F", "G", "U", "W", "R", "A", "E")  # as in F[2,5] or E [ F x=0 ]
_BEFORE_TIME = re.compile(r"\b[FGUWR]\s*[<>]=?\s*\Z")
_STRUCTURE = re.compile(r"\s*\{")
_COMPARES = re.compile(r"\s*[<>]")
_BEFORE_FIRST = re.compile(r"\s*(?:(?:!\s*)?\(\s*)*")  # between a path's [ and its first word


def items_of(text: str) -> Iterator[str]:
    """The definitions and properties of a text, each padded to its line and column.

    One ends at a semicolon; with its line, unless it plainly goes on; or where a closing bracket
    is followed by the start of another.
    """
    start = 0
    depth = 0
    for mark in re.finditer(r'"[^"\n]*"|[][(){};\n]|\Z', text):
        end = mark.start()
        is_over = mark[0] in (";", "")
        if mark[0] in ("(", "[", "{"):
            depth += 1
        elif mark[0] in (")", "]", "}"):
            depth -= 1
            end = mark.end()
            is_over = not depth and bool(_ANOTHER.match(text, end))
        elif mark[0] == "\n" and depth <= 0 and not _GOES_ON.match(text, mark.end()):
            is_over = bool(_IS_WHOLE.search(text[start:end].rstrip()[-200:]))
        if is_over:
            item = text[start:end].rstrip()
            if item:
                line = text.rfind("\n", 0, start) + 1
                yield "\n" * text.count("\n", 0, start) + " " * (start - line) + item
            start = mark.end()
            depth = 0


def parse_item(source: str, is_name: Callable[[str], bool]) -> Node:
    """The tree of one definition or property. What is not supported is refused by its name.

    `is_name` tells whether a word is the name of something, such as a variable.
    """
    syntax.refuse_by_name(source, _DISCOUNT)
    terminals = _operators_in(syntax.without_strings(source), is_name)
    return syntax.parse(grammar.PROPERTY, source, _UNSUPPORTED, ";", terminals).children[0]


@dataclass
class _Level:
    """What is known of the text within one pair of brackets.

    path_start: the offset of its first word, if the brackets hold a path formula.
    operator:   the offset and the terminal of the word that a square bracket would belong to.
    """

    path_start: int | None = None
    operator: tuple[int, str] | None = None


def _operators_in(text: str, is_name: Callable[[str], bool]) -> dict[int, str]:
    """The terminal of each word that is an operator, by its offset.

    PRISM does not reserve T or Smax, and other models reserve no letter, so such a word may also be
    a name. P, S, R or T is an operator if it has `=?`, or is the last with a bound before a square
    bracket. X, F or G is one in a path, where it comes first or else is no name.
    """
    found = {}
    levels = [_Level()]
    previous = ""
    for mark in re.finditer(r"[\w.]+|\S", text):
        word = mark[0]
        level = levels[-1]
        if word in ("(", "{"):
            levels.append(_Level(level.path_start))
        elif word == "[":
            is_taken = previous in _WITH_OWN_BRACKET and not is_name(previous)
            levels.append(_Level(level.path_start))
            if level.operator and not is_taken:
                offset, terminal = level.operator
                found[offset] = terminal
                level.operator = None
                if terminal != "LONG_RUN":
                    levels[-1].path_start = _first_word(text, mark.end())
        elif word in (")", "}", "]") and len(levels) > 1:
            levels.pop()
        elif word in ("X", "F", "G") and level.path_start is not None:
            if mark.start() == level.path_start or not is_name(word):
                found[mark.start()] = "TEMPORAL"
        elif word in grammar.FUNCTIONS and is_name(word):
            if _BEFORE_TIME.search(text, 0, mark.start()):  # as in F<=round (x=1)
                found[mark.start()] = "NAME"
        elif letter := _OPERATOR.fullmatch(word):
            terminal = _OPERATORS[letter[1]]
            has_structure = terminal == "REWARD" and _STRUCTURE.match(text, mark.end())
            if has_structure or _SURELY_ASKS.match(text, mark.end()):
                found[mark.start()] = terminal
            if mark.start() in found or _COMPARES.match(text, mark.end()):
                level.operator = (mark.start(), terminal)
        previous = word
    return found


def _first_word(text: str, offset: int) -> int:
    """The offset of what a path starts with, past its opening brackets."""
    before = _BEFORE_FIRST.match(text, offset)
    assert before  # it may be empty
    return before.end()
