"""A text file as its header's lines, and then as blocks of tokens held in arrays."""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.io import files, scan

MAX_LINE = 2**26
_BLOCK = 2**21
_WIDTH = 40  # of a long number that NumPy converts
_FIRST_LINE = re.compile(r"\S[^\n]*")


@dataclass(frozen=True, eq=False)
class Tokens:
    """Token t is `data[start[t]:end[t]]`. Row r begins with token `first[r]`, on line `line[r]`."""

    data: Array
    start: Ints
    end: Ints
    first: Ints
    line: Ints
    point: str = "."

    @cached_property
    def count(self) -> Ints:
        """The number of tokens in each row."""
        return np.diff(self.first, append=len(self.start))

    @cached_property
    def value(self) -> Floats:
        """NaN for a token that is no number, or one that a double cannot hold."""
        values = scan.numbers(self.data, self.start, self.end, ord(self.point))
        long = np.flatnonzero(values == scan.LONG)
        short = long[self.end[long] - self.start[long] <= _WIDTH]
        table = scan.padded(self.data, self.start[short], self.end[short], _WIDTH, ord(self.point))
        is_decimal = ~(table == ord("/")).any(axis=1) if b"/" in table.tobytes() else slice(None)
        with np.errstate(all="ignore"):
            values[short[is_decimal]] = table[is_decimal].view(f"S{_WIDTH}").ravel().astype(float)
        rest = long[values[long] == scan.LONG]
        number, texts = self.distinct(rest)
        values[rest] = np.array([_long(text.replace(self.point, ".")) for text in texts])[number]
        values[long[np.isinf(values[long]) | (values[long] == 0)]] = np.nan
        return values

    def from_row(self, row: int) -> "Tokens":
        """Without the earlier rows."""
        rest = replace(self, first=self.first[row:], line=self.line[row:])
        vars(rest)["value"] = self.value
        return rest

    def word(self, token: int) -> str:
        return self.data[self.start[token] : self.end[token]].tobytes().decode(errors="replace")

    def words(self, row: int) -> list[str]:
        return self.names(self.first[row] + np.arange(self.count[row]))

    def names(self, tokens: Ints) -> list[str]:
        number, texts = self.distinct(tokens)
        return np.array(texts, dtype=object)[number].tolist()

    def distinct(self, tokens: Ints) -> tuple[Ints, list[str]]:
        """Each token's place among the distinct ones, and those in the order of appearance."""
        number, joined = scan.distinct(self.data, self.start[tokens], self.end[tokens])
        return number, joined.tobytes().decode(errors="replace").replace('""', '"').split("\0")[:-1]

    def rest(self, rows: Ints | slice = slice(None), skip: int = 1) -> tuple[Ints, Ints]:
        """The tokens of these rows after the first `skip`, and the position of each one's row."""
        first = self.first[rows] + skip
        count = np.maximum(self.count[rows] - skip, 0)
        row = np.repeat(np.arange(len(first)), count)
        return np.arange(len(row)) + (first - count.cumsum() + count)[row], row

    def refuse(self, tokens: Ints, wrong: Mask, cause: str) -> None:
        """Raise for the first token that is wrong. A `{}` in the cause stands for it."""
        if wrong.any():
            token = int(tokens[np.argmax(wrong)])
            line = self.line[np.searchsorted(self.first, token, "right") - 1]
            raise InputError(f"line {line}: " + cause.replace("{}", repr(self.word(token)[:40])))

    def numbers(self, tokens: Ints) -> Floats:
        values = self.value[tokens]
        self.refuse(tokens, np.isnan(values), "{} is not a number that a double holds; correct it")
        return values

    def states(self, tokens: Ints, size: float = 2.0**53, base: int = 0) -> Ints:
        """State numbers that count from `base`, as ones that count from 0."""
        values = self.value[tokens] - base
        is_state = (values >= 0) & (values < size) & (values == np.floor(values))
        last = f" to {size - 1 + base:.0f}" if size < 2**53 else ""
        self.refuse(tokens, ~is_state, f"{{}} is not a state; they count from {base}{last}")
        return values.astype(np.int64)


def _long(text: str) -> float:
    try:
        above, slash, below = text.partition("/")
        return float(Fraction(int(above), int(below))) if slash else float(text)
    except (ValueError, ArithmeticError):
        return math.nan


def tokens_of(text: str, line: int = 1, spaces: str = "", comment: str = "#") -> Tokens:
    """Split at white space and at `spaces`. A token that starts as a comment ends its line."""
    kinds = np.full(256, scan.WORD, np.uint8)
    kinds[[*range(33), *spaces.encode()]] = scan.SPACE
    kinds[list(comment.encode())] = scan.COMMENT
    kinds[ord("\n")] = scan.NEWLINE
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    start, end, first, number = scan.words(data, kinds)
    return Tokens(data, start, end, first, number + line)


class Text:
    """`number` is that of the next line."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self.source = files.as_text(stream)
        self.held = ""
        self.at = 0
        self.number = 1

    def _fill(self) -> bool:
        """Whether some whole lines are at hand."""
        if self.at >= len(self.held):
            self.held = files.checked_text(self.source.read(_BLOCK))
            self.at = 0
            end = files.checked_text(self.source.readline(MAX_LINE))
            if len(end) == MAX_LINE:
                raise InputError(f"a line is longer than {MAX_LINE:,} characters; check the file")
            self.held += end
        return bool(self.held)

    def _take(self, stop: int) -> str:
        piece = self.held[self.at : stop]
        self.at = stop
        self.number += piece.count("\n")
        return piece

    def peek(self) -> str:
        """The next line that is not blank; empty at the end."""
        while self._fill():
            found = _FIRST_LINE.search(self.held, self.at)
            self._take(found.start() if found else len(self.held))
            if found:
                return found[0].strip()
        return ""

    def sample(self) -> str:
        """The first lines, which stay to be read."""
        self.peek()
        return self.held[self.at : self.at + 2**16]

    @property
    def indent(self) -> str:
        """What `peek` has passed over on the next line: in a table, perhaps an empty cell."""
        return self.held[self.held.rfind("\n", 0, self.at) + 1 : self.at]

    def line(self) -> str:
        """Take the line that `peek` shows. `number` is then its own."""
        found = self.peek()
        self._take(self.at + len(found))
        return found

    def pieces(self, until: str = "") -> Iterator[tuple[str, int]]:
        """Whole lines and the number of the first, up to a line that matches `until`."""
        found = None
        while not found and self._fill():
            progress.report(f"reading line {self.number:,}")
            found = re.compile(until, re.MULTILINE).search(self.held, self.at) if until else None
            number = self.number
            yield self._take(found.start() if found else len(self.held)), number

    def blocks(self, spaces: str = "", comment: str = "#", until: str = "") -> Iterator[Tokens]:
        for piece, number in self.pieces(until):
            yield tokens_of(piece, number, spaces, comment)

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")

    def counts(self, words: list[str], wanted: str) -> list[int]:
        if not words or not all(re.fullmatch(r"[0-9]{1,15}", word) for word in words):
            raise self.error(f"{' '.join(words)[:40]!r} is not {wanted}; check the file's format")
        return list(map(int, words))
