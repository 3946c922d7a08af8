"""Numbers as people type them: decimal commas, marks for thousands, per cent signs, dashes."""

import math
import re
import unicodedata

import numpy as np

from sparsenet.core.kernels.compiled import Array, Ints, kernel

# What is known of a cell. POINT and COMMA show its decimal mark, unless it is GROUPED: then that
# mark may as well set off thousands, as in 1.200. A row that ends early has ABSENT cells.
FILLED = 1
POINT = 2
COMMA = 4
GROUPED = 8
PERCENT = 16
ABSENT = 32

_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2014\u2010\u2011", "-") | {"\u2019": "'"})
# The two joiners are part of the spelling within a word.
_INVISIBLE = re.compile(
    "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]|^[\u200c\u200d]|[\u200c\u200d]$"
)
_DRESS = re.compile(r"""^'|^="(?=.*"$)|"$|[$\u20ac\u00a3\u00a5] ?| [$\u20ac\u00a3\u00a5]$""")
_PLAIN = re.compile(r"[-+]?(?:\d+([.,]?)\d*|([.,])\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
# A whole number in any dress but its plain digits, which may be padded on purpose.
_WHOLE = re.compile(r"(?!-?[0-9]+$|[1-9]\d{0,2},000$)[-+]?\d+([.,]\d*)?([eE][-+]\d+)?")
_MARKS = {".": POINT, ",": COMMA}
_POINT, _COMMA, _ZERO, _NINE, _PLUS, _MINUS = b".,09+-"


def cleaned(text: str) -> str:
    """Without the spaces around it, or the characters that cannot be seen."""
    return text if text.isascii() else _INVISIBLE.sub("", text).strip()


def parsed(cell: str) -> tuple[float, int]:
    """The number, or NaN, and what is known of the cell. A dash is an empty cell."""
    text = unicodedata.normalize("NFKC", re.sub("(?<=\\d)(?=[\u00b2-\u00be])", " ", cleaned(cell)))
    text = _DRESS.sub("", text.translate(_SIGNS).replace("\u2044", "/")).strip()
    if text in ("", "-", "--"):
        return math.nan, 0
    text = re.sub(r"^\((\d*\.\d+%?)\)$", r"-\1", text)  # as accountants write it
    is_percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    value, marks = _number(text, "e-2" * is_percent)
    return (value, marks | PERCENT * is_percent) if math.isfinite(value) else (math.nan, FILLED)


def plain(label: str) -> str:
    """A whole number that labels a state, in its digits alone: 1.0 is 1, but 01 is not."""
    value = parsed(label)[0] if _WHOLE.fullmatch(label) else math.nan
    return str(int(value)) if value.is_integer() and abs(value) < 2**53 else label


def _number(text: str, power: str) -> tuple[float, int]:
    grouped = _THOUSANDS.fullmatch(text)
    plain = _PLAIN.fullmatch(text)
    if plain:
        marks = FILLED | _MARKS.get(plain[1] or plain[2], 0) | GROUPED * bool(grouped and not power)
        text = text.replace(",", ".")
        value = float(text) / 100 if power and "e" in text.lower() else float(text + power)
        is_lost = not value and re.match(r"[^eE]*[1-9]", text)
        return (math.nan if is_lost else value), marks
    if grouped:
        mark = grouped[2] or {".": ",", ",": "."}.get(grouped[1], "")
        digits = text.replace(grouped[1], "").replace(",", ".")
        return float(digits + power), FILLED | _MARKS.get(mark, 0)
    if (ratio := re.fullmatch(r"(-?\d{1,15}) ?/ ?([1-9]\d{0,14})", text)) and not power:
        return int(ratio[1]) / int(ratio[2]), FILLED
    return math.nan, FILLED


@kernel
def marks_of(data: Array, start: Ints, end: Ints) -> Array:
    """What `parsed` finds, for tokens that are plain numbers."""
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
