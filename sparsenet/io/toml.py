"""Parsing TOML, with limits on its nesting, and with a word processor's punctuation undone."""

import re
import tomllib
import unicodedata
from contextlib import suppress
from typing import Any

from sparsenet.core.errors import InputError

MAX_NESTING = 32  # levels of tables and lists
_SEARCHED = 1000  # characters of a faulty line, in which a known slip is looked for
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
# What people type that TOML forbids: a pattern of the line, without its strings and its comment,
# and the remedy. The first that matches is given.
_SLIPS = {
    r"^\s*[{<]": "it looks like JSON or XML; write the model as lines of key = value",
    r"^[^=\[{]*:": "write key = value, with no colon",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "give a digit on each side of a point, as in 0.5",
    r"=\s*[-+]?\d+,\d+(?!\w*\s*=)": "write a number with a point and no comma, as in 1500.5",
    r"=\s*(?!true|false)(?i:true|false)\b": "write true and false in small letters",
    r"=\s*(?!true\b|false\b|inf\b|nan\b)[^\W\d]|=\s*(\(|[\d.]+\s*[-+*/^])": (
        'put a name or an expression in quotes, as in "1/3"'
    ),
    r"\{[^}]*$|,\s*\}": "keep a table in braces on one line, with no comma at its end",
}


def parse(text: str) -> dict[str, Any]:
    """The tables of a TOML text.

    If it is not valid as it stands, it is read again with curly quotes, long dashes and fixed
    spaces as plain ones, and with Markdown's code fences as empty lines.
    """
    if not text.strip():
        raise InputError("is empty; write a model in it")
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
    if failure.startswith(("Cannot overwrite", "Cannot declare")):
        return "that key is given twice; keep one"
    marks = [mark for mark in line if mark in _DOUBLE + _SINGLE]
    if marks:
        name = unicodedata.name(marks[0]).lower()
        return f'that line has a curly quote (a {name}), as word processors write; type a plain "'
    bare = _PIECE.sub(lambda piece: "" if piece[0].startswith("#") else '""', line[:_SEARCHED])
    remedies = (remedy for slip, remedy in _SLIPS.items() if re.search(slip, bare))
    return next(remedies, "correct that line")


def _double(text: str) -> float:
    """The value of a TOML float. One that is too small for a double must not pass for 0."""
    value = float(text)
    if value == 0 and re.match(r"[^eE]*[1-9]", text):
        raise InputError(f"{text[:40]} is too small for a double; choose other units, or write 0")
    return value


def _tables(text: str) -> dict[str, Any]:
    try:
        # The parser's work grows with the square of a dotted key's length.
        if re.search(
            rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}""", text
        ):
            raise RecursionError
        return _shallow(tomllib.loads(text, parse_float=_double), MAX_NESTING)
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
