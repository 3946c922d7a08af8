"""Reading numbers as people type them: decimal commas, thousands marks, per cent signs, dashes."""

import math
import re
import unicodedata

import numpy as np

from sparsenet.core.kernels.compiled import Array, Ints, kernel

# The marks of a cell, which are flags to be combined.
FILLED = 1  # it is not empty
POINT = 2  # its decimal mark is a point
COMMA = 4  # its decimal mark is a comma
GROUPED = 8  # that mark may instead set off thousands, as in 1.200
PERCENT = 16  # it has a per cent sign, and its value has been divided by 100
ABSENT = 32  # its row ended before it

_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2014\u2010\u2011", "-") | {"\u2019": "'"})
# Characters with no width. The two joiners are kept within a word, where they are spelling.
_INVISIBLE = re.compile(
    "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]|^[\u200c\u200d]|[\u200c\u200d]$"
)
# What a spreadsheet puts around a number: an apostrophe, ="...", or a currency sign.
_DECORATION = re.compile(r"""^'|^="(?=.*"$)|"$|[$\u20ac\u00a3\u00a5] ?| [$\u20ac\u00a3\u00a5]$""")
_PLAIN = re.compile(r"[-+]?(?:\d+([.,]?)\d*|([.,])\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
# A number that may be whole but is not in plain digits. Those may have leading zeros on purpose.
_WHOLE = re.compile(r"(?!-?[0-9]+$|[1-9]\d{0,2},000$)[-+]?\d+([.,]\d*)?([eE][-+]\d+)?")
_MARKS = {".": POINT, ",": COMMA}
_POINT, _COMMA, _ZERO, _NINE, _PLUS, _MINUS = b".,09+-"


def cleaned(text: str) -> str:
    """The text without invisible characters, or non-ASCII spaces around it."""
    return text if text.isascii() else _INVISIBLE.sub("", text).strip()


def parsed(cell: str) -> tuple[float, int]:
    """A cell's number, or NaN, and its marks. A dash or a lone point is an empty cell."""
    text = unicodedata.normalize("NFKC", re.sub("(?<=\\d)(?=[\u00b2-\u00be])", " ", cleaned(cell)))
    text = _DECORATION.sub("", text.translate(_SIGNS).replace("\u2044", "/")).strip()
    if text in ("", "-", "--", "."):
        return math.nan, 0
    text = re.sub(r"^\((\d*\.\d+%?)\)$", r"-\1", text)  # as accountants write it
    is_percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    value, marks = _number(text, "e-2" if is_percent else "")
    if not math.isfinite(value):
        return math.nan, FILLED
    return value, (marks | PERCENT if is_percent else marks)


def plain(label: str) -> str:
    """A state's label with a whole number in plain digits: 1.0 becomes 1, but 01 stays 01."""
    value = parsed(label)[0] if _WHOLE.fullmatch(label) else math.nan
    return str(int(value)) if value.is_integer() and abs(value) < 2**53 else label


def _number(text: str, power: str) -> tuple[float, int]:
    """The value and the marks of a decimal or a fraction. `power` is "e-2" for a percentage."""
    grouped = _THOUSANDS.fullmatch(text)
    plain = _PLAIN.fullmatch(text)
    if plain:
        marks = FILLED | _MARKS.get(plain[1] or plain[2], 0)
        if grouped and not power:
            marks |= GROUPED
        text = text.replace(",", ".")
        value = float(text) / 100 if power and "e" in text.lower() else float(text + power)
        is_lost = not value and re.match(r"[^eE]*[1-9]", text)
        return (math.nan if is_lost else value), marks
    if grouped:
        mark = grouped[2] or {".": ",", ",": "."}.get(grouped[1], "")
        digits = text.replace(grouped[1], "").replace(",", ".")
        return float(digits + power), FILLED | _MARKS.get(mark, 0)
    ratio = re.fullmatch(r"(-?\d{1,15}) ?/ ?([1-9]\d{0,14})", text)
    if ratio and not power:
        return int(ratio[1]) / int(ratio[2]), FILLED
    return math.nan, FILLED


@kernel
def marks_of(data: Array, start: Ints, end: Ints) -> Array:
    """The marks that `parsed` would give each token, if the token is a plain number."""
    marks = np.zeros(len(start), np.uint8)
    for t in range(len(start)):
        if end[t] > start[t]:
            first = start[t] + (data[start[t]] == _PLUS or data[start[t]] == _MINUS)
            marks[t] = FILLED
            others = 0
            at = -1
            for i in range(first, end[t]):
                if data[i] == _POINT or data[i] == _COMMA:
                    marks[t] = marks[t] | (POINT if data[i] == _POINT else COMMA)
                    at = i
                others += not _ZERO <= data[i] <= _NINE
            if others == 1 and at == end[t] - 4 and 0 < at - first <= 3 and data[first] != _ZERO:
                marks[t] |= GROUPED
    return marks
