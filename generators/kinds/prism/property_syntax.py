"""From a text of properties to the tree of each."""

import re
from collections.abc import Iterator

from sparsenet.generators.kinds.prism import grammar, syntax
from sparsenet.generators.kinds.prism.syntax import Node, PlacedError

# What to call a construct that the grammar has refused.
_UNSUPPORTED = {
    r"\bmulti\s*\(": "multi-objective properties",
    r"\bquantile\s*\(": "quantiles",
    r"\b[AE]\s*\[": "the path quantifiers A and E",
    r"<<[^<>]*>>": "coalitions of players",
    r"\|\|": "conditional probabilities",
    r"\b[FGUC]\s*(\^\s*)?\{": "paths with a bound on a reward",
    r"\b(HOA|Fc|F0)\b": "automata and the reward operators Fc and F0",
    r"\b[FGXUW]\b[^][]*\b[FGXUW]\b|\b[FGXUW]\s*\[[^]]*\][^][]*\b[FGXUW]\b|[&|>][\s(!]*[FGX]\b": (
        "LTL formulas, with more than one temporal operator in a path,"
    ),
}
_GOES_ON = re.compile(r"\s*(?:[-+*/^&|=<>?:,;[{)\]]|!=)")


def items_of(text: str) -> Iterator[str]:
    """The definitions and properties of a text, each padded to its line and column.

    One ends at a semicolon, or with its line unless it plainly goes on.
    """
    start = 0
    depth = 0
    for mark in re.finditer(r'"[^"\n]*"|[][(){};\n]|\Z', text):
        if mark[0] in ("(", "[", "{"):
            depth += 1
        elif mark[0] in (")", "]", "}"):
            depth -= 1
        item = text[start : mark.start()]
        is_whole = depth <= 0 and re.search(r'[\w"\])}]\s*\Z', item[-200:])
        is_over = mark[0] == "\n" and is_whole and not _GOES_ON.match(text, mark.end())
        if mark[0] in (";", "") or is_over:
            if item.strip():
                line = text.rfind("\n", 0, start) + 1
                yield "\n" * text.count("\n", 0, start) + " " * (start - line) + item.rstrip()
            start = mark.end()
            depth = 0


def parse_item(source: str) -> Node:
    """The tree of one definition or property. What is not supported is refused by its name."""
    try:
        return syntax.parse(grammar.PROPERTY, source, end=";").children[0]
    except PlacedError:
        bare = syntax.without_strings(source)
        for pattern, what in _UNSUPPORTED.items():
            if found := re.search(pattern, bare):
                where = syntax.place_in(source, found.start())
                raise PlacedError(f"{where}: {what} are not supported") from None
        raise
