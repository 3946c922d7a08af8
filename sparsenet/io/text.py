"""Reading a large text file: its header line by line, and its body as blocks of tokens."""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.io import files, scan

MAX_LINE = 2**26  # characters
_WIDTH = 40  # the longest number, in characters, that is converted in bulk by NumPy
_FIRST_LINE = re.compile(r"\S[^\n]*")
# A count in a header. R and MATLAB may write 100000 as 1e+05.
_COUNT = re.compile(r"[0-9]{1,30}(\.[0-9]{0,30})?([eE]\+?[0-9]{1,3})?")
_MOST_COUNTED = 10**15
# An exponent as Fortran may write it: with the letter D, or after a fraction with its sign alone.
_FORTRAN_EXPONENT = re.compile(r"(\.[0-9]*)[dD]?(?=[-+][0-9])|(?<=[0-9.])[dD](?=[-+]?[0-9])")


@dataclass(frozen=True, eq=False)
class Tokens:
    """The words or cells of a block of text, held as positions in its bytes.

    Token t is `data[start[t]:end[t]]`. A row is a line that has tokens: row r begins with token
    `first[r]`, and is line `line[r]` of the file. `point` is a decimal mark that is accepted as
    well as the point.
    """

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
        """Each token's value, correctly rounded; NaN if it is no number that a double can hold.

        The compiled scanner converts most. Those with more digits than it can round correctly go
        to NumPy, and long fractions and very long decimals go to Python.
        """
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
        values[long[np.isinf(values[long]) | (values[long] == 0)]] = np.nan  # overflow, underflow
        return values

    def word(self, token: int) -> str:
        return self.data[self.start[token] : self.end[token]].tobytes().decode(errors="replace")

    def names(self, tokens: Ints) -> list[str]:
        """The text of each of these tokens."""
        number, texts = self.distinct(tokens)
        return np.array(texts, dtype=object)[number].tolist()

    def distinct(self, tokens: Ints) -> tuple[Ints, list[str]]:
        """Each token's index among the distinct texts, and those texts in order of appearance."""
        number, joined = scan.distinct(self.data, self.start[tokens], self.end[tokens])
        return number, joined.tobytes().decode(errors="replace").replace('""', '"').split("\0")[:-1]

    def rest(self, rows: Ints | slice = slice(None), skip: int = 1) -> tuple[Ints, Ints]:
        """The tokens of these rows after the first `skip`, and for each the index into `rows`."""
        first = self.first[rows] + skip
        count = np.maximum(self.count[rows] - skip, 0)
        row = np.repeat(np.arange(len(first)), count)
        return np.arange(len(row)) + (first - count.cumsum() + count)[row], row

    def refuse(self, tokens: Ints, wrong: Mask, cause: str) -> None:
        """Raise an InputError for the first token that is `wrong`. A `{}` in `cause`
        stands for it."""
        if wrong.any():
            token = int(tokens[np.argmax(wrong)])
            line = self.line[np.searchsorted(self.first, token, "right") - 1]
            raise InputError(f"line {line}: " + cause.replace("{}", repr(self.word(token)[:40])))

    def numbers(self, tokens: Ints) -> Floats:
        """The values of these tokens, all of which must be numbers."""
        values = self.value[tokens]
        self.refuse(tokens, np.isnan(values), "{} is not a number that a double holds; correct it")
        return values

    def states(self, tokens: Ints, size: float = 2.0**53, base: int = 0) -> Ints:
        """These tokens as states counted from 0. In the file they count from `base`."""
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
    """Split text into words, at white space and at the characters in `spaces`.

    A word that starts with a character of `comment` ends its line. `line` is the number in the file
    of the text's first line.
    """
    kinds = np.full(256, scan.WORD, np.uint8)
    kinds[[*range(33), *spaces.encode()]] = scan.SPACE
    kinds[list(comment.encode())] = scan.COMMENT
    kinds[ord("\n")] = scan.NEWLINE
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    start, end, first, number = scan.words(data, kinds)
    return Tokens(data, start, end, first, number + line)


def with_plain_exponents(text: str) -> str:
    """The text with Fortran's 0.2D+01 and 0.2-100 written as 0.2E+01 and 0.2E-100."""
    return _FORTRAN_EXPONENT.sub(r"\1E", text)


class Text:
    """A text file that is read from start to end, with one block of whole lines in memory.

    `held[at:]` is the unread part of that block, and `number` is the number of its first line.
    `unended` is the file's last line, once that is reached, if no line end follows it.
    """

    def __init__(self, stream: io.BufferedReader) -> None:
        self.source = filter(None, files.text_blocks(stream))
        self.ahead = next(self.source, "")  # decoded text that follows `held`
        self.held = ""
        self.at = 0
        self.number = 1
        self.unended = ""

    def _fill(self) -> bool:
        """Read the next block if this one is used up. Returns False at the end of the file."""
        if self.at < len(self.held):
            return True
        self.at = 0
        for block in self.source:
            line_end, newline, rest = block.partition("\n")
            if newline:
                self.held = "".join((self.ahead, line_end, newline))
                self.ahead = rest
                return True
            self.ahead += block
            if len(self.ahead) >= MAX_LINE:
                raise InputError(f"a line is longer than {MAX_LINE:,} characters; check the file")
        self.held = self.ahead
        self.ahead = ""
        if self.held[-1:] > " ":
            self.unended = self.held.rpartition("\n")[2].strip()
        return bool(self.held)

    def _take(self, stop: int) -> str:
        piece = self.held[self.at : stop]
        self.at = stop
        self.number += piece.count("\n")
        return piece

    def peek(self) -> str:
        """Skip white space, and return the next line without taking it; "" at the end of
        the file."""
        while self._fill():
            found = _FIRST_LINE.search(self.held, self.at)
            self._take(found.start() if found else len(self.held))
            if found:
                return found[0].strip()
        return ""

    def sample(self) -> str:
        """The next 65,536 characters or fewer, without taking them."""
        self.peek()
        return self.held[self.at : self.at + 2**16]

    @property
    def indent(self) -> str:
        """The white space that `peek` skipped on this line. In a table it may hold an
        empty cell."""
        return self.held[self.held.rfind("\n", 0, self.at) + 1 : self.at]

    def line(self) -> str:
        """Take the line that `peek` shows. `number` is then that line's number."""
        found = self.peek()
        self._take(self.at + len(found))
        return found

    def pieces(self, until: str = "") -> Iterator[tuple[str, int]]:
        """Take blocks of whole lines, each with its first line's number, up to a match of
        `until`."""
        found = None
        while not found and self._fill():
            progress.report(f"reading line {self.number:,}")
            found = re.compile(until, re.MULTILINE).search(self.held, self.at) if until else None
            number = self.number
            yield self._take(found.start() if found else len(self.held)), number

    def blocks(self, spaces: str = "", comment: str = "#", until: str = "") -> Iterator[Tokens]:
        """Take the `pieces`, split into words as by `tokens_of`."""
        for piece, number in self.pieces(until):
            yield tokens_of(piece, number, spaces, comment)

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")

    def counts(self, words: list[str], wanted: str, kind: str) -> list[int]:
        """The words of a header as whole numbers.

        For a message, `wanted` describes them and `kind` names the format.
        """
        counts = [Fraction(word) for word in words if _COUNT.fullmatch(word)]
        if not words or len(counts) < len(words) or any(x.denominator > 1 for x in counts):
            found = repr(" ".join(words)[:40]) if words else "nothing"
            raise self.error(f"it has {found} in place of {wanted}, so it is not a {kind} file")
        if max(counts) >= _MOST_COUNTED:
            raise self.error(f"{wanted} must be below {_MOST_COUNTED:.0e}; check the header")
        return list(map(int, counts))

    def ending_notes(self) -> list[str]:
        """A note if the file, now read, stops within a line.

        Programs end every line, and a number that has lost its last digits is still a number. But
        people type such files too, so it is no error.
        """
        if not self.unended:
            return []
        return [f"the last line, {self.unended[-40:]!r}, has no line end; check that it is whole"]
