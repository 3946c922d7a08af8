"""From text to Lark's trees, and errors that give a line and a column."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from lark import Lark, Token, UnexpectedInput, UnexpectedToken, __version__

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.cache import kept
from sparsenet.generators.kinds.prism.grammar import FUNCTIONS, MODEL

Node = Any  # a Tree or a Token

_COMMENT = re.compile(r'"[^"\n]*"|(//[^\n]*|/\*.*?\*/)', re.DOTALL)
_WORDS = {
    "NAME": "a name",
    "STRING": "a name in quotes",
    "PRIMED": "a variable with a prime, as in x'",
    "$END": "the end",
}
_MOST_EXPECTED = 6


class PlacedError(InputError):
    """Its message starts with a line and a column."""


def place(node: Node) -> str:
    at = node if isinstance(node, Token) else node.meta
    return f"line {at.line}, column {at.column}"


def wrong(node: Node, why: str) -> PlacedError:
    return PlacedError(f"{place(node)}: {why}")


def place_in(text: str, offset: int) -> str:
    line = text.count("\n", 0, offset) + 1
    column = offset - text.rfind("\n", 0, offset)
    return f"line {line}, column {column}"


def blank(text: str) -> str:
    """Spaces in its place, so that what follows keeps its line and column."""
    return re.sub(r"[^\n]", " ", text)


def without_comments(text: str) -> str:
    text = re.sub(r"\r\n?", "\n", text)
    return _COMMENT.sub(lambda found: blank(found[1]) if found[1] else found[0], text)


def without_strings(text: str) -> str:
    return re.sub(r'"[^"\n]*"', lambda found: blank(found[0]), text)


@contextmanager
def shallow() -> Iterator[None]:
    """Around a walk of trees that the user wrote."""
    try:
        yield
    except RecursionError:
        raise InputError("an expression is nested too deeply; write it with fewer levels") from None


@cache
def _parser(grammar: str) -> Lark:
    """Making its tables takes longer than most models do, so they are kept."""

    def make() -> bytes:
        Lark(grammar, parser="lalr", propagate_positions=True).save(tables := io.BytesIO())
        return tables.getvalue()

    name = "prism-model" if grammar == MODEL else "prism-property"
    return Lark.load(io.BytesIO(kept(name, (grammar, __version__), make)))


def parse(grammar: str, text: str, end: str = "") -> Node:
    """The text has no comments. The grammar may need an `end` that the user does not write."""
    try:
        return _parser(grammar).parse(text + end)
    except UnexpectedInput as error:
        raise PlacedError(_explain(_parser(grammar), text, error)) from None


def _explain(parser: Lark, text: str, error: UnexpectedInput) -> str:
    offset = error.pos_in_stream or 0
    if not isinstance(error, UnexpectedToken):
        return f"{place_in(text, offset)}: {text[offset]!r} has no meaning here; remove it"
    found = repr(str(error.token))
    expected = error.accepts or error.expected
    if error.token.type == "$END" or offset >= len(text):
        found = "the end of the text"
        offset = len(text.rstrip())
    if error.token == "(" and (called := re.search(r"(\w+)\s*\Z", text[:offset][-80:])):
        known = ", ".join(FUNCTIONS)
        hint = f". If {called[1]!r} is meant as a function, use one of {known}"
    else:
        hint = ""
    return f"{place_in(text, offset)}: expected {_wanted(parser, expected)}, not {found}{hint}"


def _wanted(parser: Lark, terminals: set[str]) -> str:
    """Those that continue or start an expression are summed up in a word."""
    spelt = {
        _WORDS.get(name) or repr(parser.get_terminal(name).pattern.value): name
        for name in terminals
        if name in _WORDS or parser.get_terminal(name).pattern.type == "str"
    }
    words = sorted(word for word in spelt if word[0] != "'" or word[1].isalpha() or word[1] in ";")
    if "NUMBER" in terminals:
        return "an expression"
    if "STAR" in terminals:
        closing = [word for word in spelt if word[1:-1] in (")", "]", "}", ":", "->", "..", ",")]
        return " or ".join([*words, *sorted(closing), "an operator"])
    chosen = sorted(spelt)
    return " or ".join(chosen[:_MOST_EXPECTED]) + " or the like" * (len(chosen) > _MOST_EXPECTED)
