"""Parsing TOML, with limits on its nesting, and with a word processor's punctuation undone."""

import re
import tomllib
import unicodedata
from contextlib import suppress
from typing import Any

from sparsenet.core.errors import InputError

MAX_NESTING = 32  # levels of tables and lists
# What word processors put in place of double quotes, single quotes, a minus sign and a space.
_DOUBLE = "\u201c\u201d\u201e\u00ab\u00bb"
_SINGLE = "\u2018\u2019\u201a"
_MINUS = "\u2212\u2013"
_SPACES = "\u00a0\u2002\u2003\u2009\u202f\u3000"
# Plain strings and comments come first, so that the marks within them stay as they are.
_PIECE = re.compile(
    r'''(?P<plain>"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*)'''
    rf"""|[{_DOUBLE}](?P<double>[^{_DOUBLE}"\n]*+)[{_DOUBLE}"]"""
    rf"""|[{_SINGLE}](?P<single>[^{_SINGLE}'\n]*+)[{_SINGLE}']"""
    rf"""|(?P<minus>[{_MINUS}])|[{_SPACES}]"""
)


def parse(text: str) -> dict[str, Any]:
    """The tables of a TOML text.

    If it is not valid as it stands, it is read again with curly quotes, long dashes and fixed
    spaces as plain ones, and with Markdown's code fences as empty lines.
    """
    with suppress(ValueError):
        return _tables(text)
    plain = _PIECE.sub(_straightened, re.sub(r"(?m)^```\w*[ \t\r]*$", "", text))
    try:
        return _tables(plain)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"is not valid TOML: {error}; {_remedy(plain, str(error))}") from None


def _straightened(piece: re.Match[str]) -> str:
    if piece["double"] is not None:
        return f'"{piece["double"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    return piece["plain"] or ("-" if piece["minus"] else " ")


def _remedy(text: str, failure: str) -> str:
    found = re.search(r"at line (\d+)", failure)
    lines = text.split("\n")
    line = lines[int(found[1]) - 1 if found else -1]
    marks = [mark for mark in line if mark in _DOUBLE + _SINGLE]
    if marks:
        name = unicodedata.name(marks[0]).lower()
        return f'that line has a curly quote (a {name}), as word processors write; type a plain "'
    return "correct that line"


def _tables(text: str) -> dict[str, Any]:
    try:
        # The parser's work grows with the square of a dotted key's length.
        if re.search(
            rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}""", text
        ):
            raise RecursionError
        return _shallow(tomllib.loads(text), MAX_NESTING)
    except RecursionError:
        raise InputError(
            f"its tables or lists are nested too deeply, past {MAX_NESTING} levels; flatten them"
        ) from None


def _shallow(value: Any, levels: int) -> Any:
    """Return the value, or raise RecursionError if it is nested deeper than `levels`."""
    if isinstance(value, dict | list):
        if not levels:
            raise RecursionError
        for item in value.values() if isinstance(value, dict) else value:
            _shallow(item, levels - 1)
    return value
