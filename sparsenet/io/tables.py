"""CSV tables as people save them: any usual separator, decimal commas, titles and empty rows."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.io import files, scan
from sparsenet.io.output import as_text
from sparsenet.io.text import Text, Tokens, tokens_of

MAX_BYTES = 2**29  # of a table with named columns
MOST_TITLES = 50  # lines above the header
EXTRA_CELL = "{} is a cell too many; write decimals with a point, or separate by semicolons"
GROUPED = r"[1-9]\d{0,2}(,\d{3})+"  # a comma here may mark thousands


def usual_separator(sample: str) -> str:
    """The mark that most of the lines have; a space if few have any."""
    lines = [line for line in re.sub(r'"[^"]*"', "", sample).split("\n") if line.strip()]
    lines = [line for line in lines if re.search(r"\d", line) and line[0] != "#"] or lines
    shares = {mark: np.mean([mark in line for line in lines or [""]]) for mark in ";\t,|"}
    is_ruled = all(line.lstrip().startswith("|") for line in lines[-1:])  # as in Markdown
    handicap = {",": 0.25, "|": 0.0 if is_ruled else 0.5}
    separator = max(shares, key=lambda mark: shares[mark] - handicap.get(mark, 0.0))
    return separator if shares[separator] >= 0.25 else " "


def cells(text: Text, separator: str, most: float = np.inf) -> Tokens:
    """All that is left of the text, which may be `most` characters."""
    line = text.number
    pieces = [text.indent]
    size = 0
    for piece, _ in text.pieces():
        pieces.append(piece)
        files.check_length(size := size + len(piece), most)
    return _split("".join(pieces), separator, line)


def _split(text: str, separator: str, line: int = 1) -> Tokens:
    text = unicodedata.normalize("NFC", text + "\n")
    if separator == " ":
        return tokens_of(text.replace('"', " "), line)
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    start, end, first, number = scan.cells(data, ord(separator))
    return Tokens(data, start, end, first, number + line, ",")


def refuse_extra_cells(table: Tokens, rows: slice, width: int) -> None:
    extra = table.rest(rows, width)[0]
    table.refuse(extra, table.end[extra] > table.start[extra], EXTRA_CELL)


@dataclass(frozen=True, eq=False)
class Table:
    """The rows below a header, and the position of each column that it names."""

    rows: Tokens
    columns: dict[str, int]
    separator: str

    def _filled(self, name: str) -> tuple[Ints, Ints]:
        """The rows that have something in a column, and those cells."""
        rows = np.flatnonzero(self.rows.count > self.columns[name])
        tokens = self.rows.first[rows] + self.columns[name]
        is_filled = self.rows.end[tokens] > self.rows.start[tokens]
        return rows[is_filled], tokens[is_filled]

    def texts(self, name: str) -> list[str]:
        rows, tokens = self._filled(name)
        texts = np.full(len(self.rows.first), "", object)
        texts[rows] = self.rows.names(tokens)
        return texts.tolist()

    def numbers(self, name: str, blank: float = np.nan) -> Floats:
        """A column of finite numbers; an empty cell is `blank`, if that is given."""
        rows, tokens = self._filled(name)
        values = np.full(len(self.rows.first), blank)
        values[rows] = self.rows.value[tokens]
        if self.separator != ";":
            number, texts = self.rows.distinct(tokens)
            is_grouped = np.array([bool(re.fullmatch(GROUPED, text)) for text in texts], bool)
            values[rows[is_grouped[number]]] = np.nan
        if (wrong := np.flatnonzero(np.isnan(values))).size:
            raise InputError(
                f"line {self.rows.line[wrong[0]]}, column {name!r}: "
                f"{self.texts(name)[wrong[0]][:40]!r} is not a plain number; correct it"
            )
        return values


def known_name(cell: str, known: Collection[str]) -> str:
    """The known name that a cell spells, in any letter case or as we write it; else the cell."""
    if cell in known:
        return cell

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    matches = [name for name in known if folded(cell) in (folded(name), folded(as_text(name)))]
    return matches[0] if len(matches) == 1 else cell


def read_table(path: files.Path, known: Collection[str]) -> Table:
    """The header is the early row with the most `known` names, and so shows the separator."""
    with files.opened(path) as stream:
        text = Text(stream)
        sample = text.sample()
        separator = max(",;\t", key=lambda mark: max(_scores(_split(sample, mark), known)))
        table = cells(text, separator, MAX_BYTES)
    if not max(scores := _scores(table, known)):
        names = ", ".join(list(known)[:12])
        raise InputError(f"no header was found; name the columns from {names}")
    top = int(np.argmax(scores))
    header = [known_name(cell, known) for cell in table.words(top)]
    rows = table.from_row(top + 1)
    columns = {name: j for j, name in enumerate(header) if name}
    if len(columns) < sum(map(bool, header)):
        raise InputError("the header names a column twice; keep one")
    if not len(rows.first):
        raise InputError("has a header but no rows; add the data")
    refuse_extra_cells(rows, slice(None), len(header))
    return Table(rows, columns, separator)


def _scores(table: Tokens, known: Collection[str]) -> list[int]:
    """The number of known names in each early row."""
    rows = map(table.words, range(min(len(table.first), MOST_TITLES)))
    return [sum(known_name(cell, known) in known for cell in row) for row in rows] or [0]
