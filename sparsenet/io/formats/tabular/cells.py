"""A table as a rectangle of cells, from text, from a workbook or from pandas."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.core.options import option
from sparsenet.io import tables
from sparsenet.io.formats.tabular import numerals
from sparsenet.io.formats.tabular.numerals import ABSENT, COMMA, FILLED, GROUPED, POINT
from sparsenet.io.text import Text, Tokens

ALL = slice(None)
_SPARE_CELLS = 10**7  # that filling out the short rows may add


@dataclass(frozen=True, eq=False)
class Cells:
    """`value` is NaN where there is no number, and `marks` are those of `numerals`.

    `spell` takes `ids`, and gives each one's place among their distinct texts, and those.
    `lines` has the number of each row, which messages call a `place`.
    """

    value: Floats
    marks: Array
    ids: Ints
    spell: Callable[[Ints], tuple[Ints, list[str]]]
    lines: Ints
    place: str = "line"
    separator: str = ""

    @property
    def height(self) -> int:
        return self.value.shape[0]

    @property
    def width(self) -> int:
        return self.value.shape[1]

    def has(self, mark: int) -> Mask:
        return self.marks & mark != 0

    @property
    def is_filled(self) -> Mask:
        return self.has(FILLED)

    @property
    def is_number(self) -> Mask:
        return ~np.isnan(self.value)

    @property
    def is_text(self) -> Mask:
        return self.is_filled & np.isnan(self.value)

    def take(self, rows: Any = ALL, columns: Any = ALL) -> "Cells":
        value, marks, ids = (a[rows][:, columns] for a in (self.value, self.marks, self.ids))
        return replace(self, value=value, marks=marks, ids=ids, lines=self.lines[rows])

    def distinct(self) -> tuple[Ints, list[str]]:
        """Each cell's place among the distinct texts, and those, in the order of reading."""
        codes, texts = self.spell(self.ids.ravel())
        if not "".join(texts).isascii():
            again, texts = _distinct(list(map(numerals.cleaned, texts)))
            codes = again[codes]
        return codes.reshape(self.ids.shape), texts

    def texts(self) -> list[str]:
        codes, texts = self.distinct()
        return np.array(texts, object)[codes.ravel()].tolist()

    def row(self, i: int) -> list[str]:
        return self.take([i]).texts()

    def column(self, j: int) -> list[str]:
        return self.take(ALL, [j]).texts()

    def refuse(self, wrong: Mask, cause: str) -> None:
        """Raise for the first cell that is wrong. A `{}` in the cause stands for it."""
        if wrong.any():
            raise InputError(self.about(wrong, cause))

    def about(self, which: Mask, remark: str) -> str:
        i, j = np.unravel_index(np.argmax(which), which.shape)
        text = self.take([i], [j]).texts()[0]
        return f"{self.place} {self.lines[i]}: " + remark.replace("{}", repr(text[:40]))

    def numbers(self, decimal: str | None, notes: list[str]) -> Floats:
        """With NaN for an empty cell. A mark that may set off thousands is read by the others."""
        self.refuse(self.is_text, "{} is not a number that a double holds; correct it")
        mark = {"point": POINT, "comma": COMMA}[decimal] if decimal else self._decimal_mark()
        is_other = self.has((POINT | COMMA) & ~mark)
        if decimal:
            cause = f"{{}} does not have a decimal {decimal}; correct it"
            self.refuse(is_other & ~self.has(GROUPED), cause)
        if not (is_grouped := is_other & self.has(GROUPED)).any():
            return self.value
        if not decimal:
            remark = "the mark in {} was taken to set off thousands, as the other numbers suggest"
            notes.append(self.about(is_grouped, remark))
        return np.where(is_grouped, np.round(1000 * self.value), self.value)

    def _decimal_mark(self) -> int:
        is_open = self.has(GROUPED)
        shown, open_ = (
            int(np.bitwise_or.reduce(self.marks[which], initial=0)) & (POINT | COMMA)
            for which in (~is_open, is_open)
        )
        usual = COMMA if self.separator == ";" else POINT
        if shown in (POINT, COMMA):
            return shown
        if open_ and (shown or open_ != usual):
            raise InputError(
                self.about(is_open, "the mark in {} may set off thousands or decimals; give ")
                + f"{option('decimal', 'point')} or {option('decimal', 'comma')}, "
                "whichever marks the decimals"
            )
        return usual


def of_text(text: Text) -> Cells:
    if found := re.fullmatch(r'(?i)"?sep=(.)"?[,;]*', text.peek()):  # a line for Excel
        text.line()
    separator = found[1] if found and found[1].isascii() else tables.usual_separator(text.sample())
    tokens = tables.cells(text, separator)
    if not len(tokens.first):
        raise InputError("is empty; add the data")
    width = int(tokens.count.max())
    blank = len(tokens.start)
    if width * len(tokens.first) > 2 * blank + _SPARE_CELLS:
        tokens.refuse(tokens.first, tokens.count == width, "it has far more cells than the others")
    ids = tokens.first[:, None] + np.arange(width)
    ids[np.arange(width) >= tokens.count[:, None]] = blank
    value, marks = _numerals(tokens)
    padded = replace(tokens, start=np.append(tokens.start, 0), end=np.append(tokens.end, 0))
    return Cells(value[ids], marks[ids], ids, padded.distinct, tokens.line, "line", separator)


def _numerals(tokens: Tokens) -> tuple[Floats, Array]:
    """Of each token, and then of an absent one."""
    value = np.append(tokens.value, np.nan)
    marks = np.append(numerals.marks_of(tokens.data, tokens.start, tokens.end), np.uint8(ABSENT))
    odd = np.flatnonzero(np.isnan(value) & (marks & FILLED != 0))
    marks[odd], lead = FILLED, tokens.data[tokens.start[odd]] | 32
    odd = odd[(lead < ord("a")) | (lead > ord("z"))]
    codes, texts = tokens.distinct(odd)
    value[odd], marks[odd] = _parsed(texts)[:, codes]
    return value, marks


def of_columns(columns: Sequence[Array], lines: Ints) -> Cells:
    """From arrays of numbers or of any objects, in which None is an empty cell."""
    shape = (len(lines), len(columns))
    value = np.empty(shape)
    marks = np.empty(shape, np.uint8)
    for j, column in enumerate(columns):
        if column.dtype.kind in "iuf":
            value[:, j], marks[:, j] = column, FILLED * ~np.isnan(column)
        else:
            codes, items = _distinct(column.tolist())
            value[:, j], marks[:, j] = _parsed(items)[:, codes]
    value[np.isinf(value)] = np.nan

    def spell(ids: Ints) -> tuple[Ints, list[str]]:
        rows, across = np.divmod(ids, len(columns))
        found = np.empty(len(ids), object)
        for j in np.flatnonzero(np.bincount(across)).tolist():
            found[across == j] = columns[j][rows[across == j]]
        codes, items = _distinct(found.tolist())
        again, texts = _distinct(list(map(_spelt, items)))
        return again[codes], texts

    return Cells(value, marks, np.arange(value.size).reshape(shape), spell, lines, "row")


def _distinct(items: list[Any]) -> tuple[Ints, list[Any]]:
    place = {item: k for k, item in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(place.__getitem__, items), np.int64, len(items)), list(place)


def _spelt(item: Any) -> str:
    is_empty = item is None or item != item
    return "" if is_empty else unicodedata.normalize("NFC", str(item)).strip()


def _parsed(items: list[Any]) -> Floats:
    """A row of values, and one of marks."""

    def one(item: Any) -> tuple[float, int]:
        if not isinstance(item, Number) or isinstance(item, bool | complex) or item != item:
            return numerals.parsed(_spelt(item))
        return (float(item) if abs(item) < 1e308 else math.nan), FILLED  # type: ignore[arg-type]

    return np.array(list(map(one, items)), float).reshape(-1, 2).T
