"""From text to Lark's trees, and errors that give a line and a column."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol

from lark import Lark, Token, UnexpectedInput, UnexpectedToken, __version__
from lark.tree import Meta

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.cache import kept
from sparsenet.generators.kinds.prism.grammar import FUNCTIONS, MODEL

# A comment, in group 1. Strings are matched too, so that a // inside one is passed over.
_COMMENT = re.compile(r'"[^"\n]*"|(//[^\n]*|/\*.*?\*/)', re.DOTALL)
# The words in a message for those terminals that are not fixed text.
_WORDS = {
    "NAME": "a name",
    "STRING": "a name in quotes",
    "PRIMED": "a variable with a prime, as in x'",
    "_APART": "'|||'",
    "_IN_STEP": "'||'",
    "$END": "the end",
}
_MOST_EXPECTED = 6  # terminals that a message lists


class Node(Protocol):
    """A node of Lark's tree. `data` names its rule, which says what its `children` are: nodes,
    tokens, or None for an optional part that is absent."""

    data: str
    children: list[Any]

    @property
    def meta(self) -> Meta: ...

    def find_data(self, data: str) -> Iterator[Any]: ...


class PlacedError(InputError):
    """An error in a PRISM text, whose message starts with a line and a column."""


def place(node: Node | Token) -> str:
    """The line and column at which a node starts, for a message."""
    at = node if isinstance(node, Token) else node.meta
    return f"line {at.line}, column {at.column}"


def wrong(node: Node | Token, why: str) -> PlacedError:
    """The error to raise about a node."""
    return PlacedError(f"{place(node)}: {why}")


def place_in(text: str, offset: int) -> str:
    """The line and column of an offset in the text, for a message."""
    line = text.count("\n", 0, offset) + 1
    column = offset - text.rfind("\n", 0, offset)
    return f"line {line}, column {column}"


def blank(text: str) -> str:
    """Spaces in place of the text, so that what follows keeps its line and column."""
    return re.sub(r"[^\n]", " ", text)


def without_comments(text: str) -> str:
    text = re.sub(r"\r\n?", "\n", text)
    return _COMMENT.sub(lambda found: blank(found[1]) if found[1] else found[0], text)


def without_strings(text: str) -> str:
    """The text with nothing but spaces between its quotes."""
    return re.sub(r'"([^"\n]*)"', lambda found: f'"{blank(found[1])}"', text)


@contextmanager
def shallow() -> Iterator[None]:
    """Report a RecursionError, in a walk over what the user wrote, as an InputError."""
    try:
        yield
    except RecursionError:
        raise InputError("an expression is nested too deeply; write it with fewer levels") from None


@cache
def _parser(grammar: str) -> Lark:
    """The parser of a grammar. Its tables take longer to make than most models, so are cached."""

    def make() -> bytes:
        tables = io.BytesIO()
        Lark(grammar, parser="lalr", propagate_positions=True).save(tables)
        return tables.getvalue()

    name = "prism-model" if grammar == MODEL else "prism-property"
    return Lark.load(io.BytesIO(kept(name, (grammar, __version__), make)))


def parse(
    grammar: str,
    text: str,
    unsupported: Mapping[str, str],
    end: str = "",
    terminals: Mapping[int, str] | None = None,
) -> Node:
    """The tree of a text without comments.

    unsupported: patterns of constructs that the grammar lacks, each with what to call it. A text
                 that cannot be parsed is refused by the name of the first that it has.
    end:         a terminator that the user need not write.
    terminals:   those of the words at some offsets, in place of what the lexer makes of them.
    """
    parser = _parser(grammar)
    try:
        if terminals:
            return _with_terminals(parser, text + end, terminals)
        return parser.parse(text + end)
    except UnexpectedInput as error:
        refuse_by_name(text, unsupported)
        raise PlacedError(_explain(parser, text, error)) from None


def _with_terminals(parser: Lark, text: str, terminals: Mapping[int, str]) -> Node:
    parsing = parser.parse_interactive(text)
    try:
        for token in parsing.iter_parse():
            token.type = terminals.get(token.start_pos or 0, token.type)
        return parsing.feed_eof(token)
    except UnexpectedToken as error:
        error.interactive_parser = parsing  # which knows what could have come instead
        raise


def refuse_by_name(text: str, unsupported: Mapping[str, str]) -> None:
    """Raise if the text has one of these patterns, each of which is given with what to call it."""
    bare = without_strings(text)
    for pattern, what in unsupported.items():
        if found := re.search(pattern, bare):
            where = place_in(text, found.start())
            raise PlacedError(f"{where}: {what} are not supported") from None


def _explain(parser: Lark, text: str, error: UnexpectedInput) -> str:
    offset = error.pos_in_stream or 0
    if not isinstance(error, UnexpectedToken):
        return f"{place_in(text, offset)}: {text[offset]!r} has no meaning here; remove it"
    found = repr(str(error.token))
    expected = error.accepts or error.expected
    if error.token.type == "$END" or offset >= len(text):
        found = "the end of the text"
        offset = len(text.rstrip())
    if error.token.type == "STRING" and "NUMBER" in expected:
        return (
            f"{place_in(text, offset)}: labels in the expressions of a model are not supported; "
            "use a formula"
        )
    called = re.search(r"(\w+)\s*\Z", text[:offset][-80:])
    if error.token == "(" and called:
        known = ", ".join(FUNCTIONS)
        hint = f". If {called[1]!r} is meant as a function, use one of {known}"
    else:
        hint = ""
    return f"{place_in(text, offset)}: expected {_wanted(parser, expected)}, not {found}{hint}"


def _wanted(parser: Lark, terminals: set[str]) -> str:
    """The expected terminals in words. Those that start or continue an expression are grouped."""
    if "NUMBER" in terminals:
        return "an expression"
    terminals = terminals - {"UNTIL", "WEAK_UNTIL", "RELEASE"}  # seldom what was left out
    spelt = {
        _WORDS.get(name) or repr(parser.get_terminal(name).pattern.value): name
        for name in terminals
        if name in _WORDS or parser.get_terminal(name).pattern.type == "str"
    }
    words = sorted(word for word in spelt if word[0] != "'" or word[1].isalpha() or word[1] in ";")
    if "STAR" in terminals:
        closing = [word for word in spelt if word[1:-1] in (")", "]", "}", ":", "->", "..", ",")]
        return " or ".join([*words, *sorted(closing), "an operator"])
    chosen = sorted(spelt)
    if len(chosen) > _MOST_EXPECTED:
        chosen[_MOST_EXPECTED:] = ["the like"]
    return " or ".join(chosen)
