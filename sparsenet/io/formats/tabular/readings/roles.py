"""Scoring the roles of a list's columns: which are from and to, and which has the values.

A column gets a role from an option, or from a heading that is understood. With no header, or with
one that only numbers the columns, they come in the order from, to, value.
"""

from functools import cache, cached_property
from itertools import permutations, product

import numpy as np

from sparsenet.core.chain import kind_of_values
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.names import position
from sparsenet.core.options import option
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.tabular import words
from sparsenet.io.formats.tabular.cells import Cells
from sparsenet.io.formats.tabular.numerals import PERCENT
from sparsenet.io.formats.tabular.readings.evidence import Candidate, Evidence, best_of, settle

NO_COLUMN = "none"  # as the option `column`, it makes each row count once
_MOST_TRIED = 6  # columns that are tried as ends
_TWO_DIGITS = 0.00501  # the most by which a share moves when it is rounded to two digits

Pair = tuple[int, int]


def named_ends(header: list[str]) -> list[Pair]:
    """The pairs of columns that are most plainly headed from and to."""
    sources, targets = _headed(header)
    return list(product(sources, targets))


def _headed(header: list[str]) -> list[list[int]]:
    """For from and for to, the columns that name it most plainly."""
    said = list(map(words.end_of, header))
    found = []
    for end in (words.FROM, words.TO):
        best = max([1, *(plainness for e, plainness in said if e == end)])
        found.append([j for j, each in enumerate(said) if each == (end, best)][:_MOST_TRIED])
    return found


def ends_of(header: list[str], body: Cells, reading: Reading) -> Pair:
    """The columns of from and to."""
    if reading.ends:
        columns = [_column(header, name.strip(), "ends") for name in reading.ends.split(",")]
        if len(columns) != 2 or columns[0] == columns[1]:
            raise InputError(f"{option('ends')}: give two columns, as FROM,TO")
        return columns[0], columns[1]
    found = pairs_of_ends(header, body.sample(), reading)
    if not found:
        wanted = option("ends", metavar="FROM,TO")
        raise InputError(f"no two columns have states; head them from and to, or give {wanted}")
    if len(found) == 1:  # the table is known to be a list, so these are its ends
        return found[0].reading
    return settle(found, "its headings do not settle which columns are from and to")


def pairs_of_ends(header: list[str], body: Cells, reading: Reading) -> list[Candidate[Pair]]:
    """The pairs of columns that may be from and to.

    Unless they are headed by those very words, some state must be both left and entered; or else
    all rows must leave one state, and have their values in a third column.
    """
    sources, targets = _headed(header)
    pairs = list(product(sources, targets))
    are_plain = pairs and all(words.end_of(header[j])[1] == words.PLAIN for j in pairs[0])
    if not are_plain:
        headed = sources + targets
        free = sorted({*_free_columns(header, body, headed, reading), *headed})
        pairs = [(i, j) for i, j in permutations(free, 2) if i not in targets and j not in sources]

    @cache
    def states(j: int) -> set[str]:
        return set(map(words.state_key, body.take(columns=[j]).distinct()[1]))

    found = []
    for i, j in pairs:
        named = (i in sources) + (j in targets)
        is_ordered = not named and (words.are_in_order(header[i], header[j]) or not any(header))
        if is_ordered and not header[i] and i > j:
            continue
        has_values = (i, j, body.width) == (0, 1, 3) and body.is_number[:, 2].all()
        if are_plain:
            evidence = Evidence.DECLARED
        elif not (states(i) & states(j) or (has_values and len(states(i)) == 1)):
            evidence = Evidence.ODD if named == 2 else Evidence.NONE
        elif named or is_ordered:
            are_states = words.names_states(header[i]) and words.names_states(header[j])
            evidence = Evidence.DECLARED if named == 2 or are_states else Evidence.HINTED
        else:
            evidence = Evidence.POSSIBLE
        advice = option("ends", f"{_name(header, i)},{_name(header, j)}")
        case = f"each move goes from {_spoken(header, i)} to {_spoken(header, j)}"
        found.append(Candidate((i, j), evidence, advice, case))
    return found


def _free_columns(header: list[str], body: Cells, headed: list[int], reading: Reading) -> list[int]:
    """The columns that no heading, option or position gives another role than that of an end."""
    has_values = [
        words.names_values(heading)
        or bool(j > 1 and words.meaning(heading))
        or reading.column == _name(header, j)
        for j, heading in enumerate(header)
    ]
    free = [
        j
        for j, heading in enumerate(header)
        if not (has_values[j] or words.is_aside(heading) or is_index(header, j))
    ]
    if len(free) == 3 and not (any(has_values) or reading.column):
        first, second, third = free
        is_in_order = not any(header) or words.are_in_order(header[first], header[second])
        is_led = is_in_order or first in headed or second in headed
        if is_led and third not in headed + body.text_columns:
            return [first, second]
    return free[:_MOST_TRIED]


def is_index(header: list[str], j: int) -> bool:
    """Whether a column is the nameless first one in which pandas and R number the rows."""
    return j == 0 and not header[0] and any(header)


def _name(header: list[str], j: int) -> str:
    """What an option calls a column: its heading, or else its number from 1."""
    is_usable = header[j] and header.count(header[j]) == 1 and "," not in header[j]
    return header[j] if is_usable else str(j + 1)


def _spoken(header: list[str], j: int) -> str:
    return repr(header[j]) if _name(header, j) == header[j] else f"column {j + 1}"


def _column(header: list[str], name: str, keyword: str) -> int:
    if name not in header and name in map(str, range(1, len(header) + 1)):
        return int(name) - 1
    return position("column", name, header, option(keyword))


class Values:
    """The columns of a list that may have its values. `states` has the two ends of each row."""

    def __init__(self, header: list[str], body: Cells, ends: Pair, states: Ints) -> None:
        self.header = header
        self.body = body
        self.ends = ends
        self.states = states
        self.has_percent_signs = body.has(PERCENT).sum(axis=0) > 0
        texts = body.text_columns
        self.columns = [
            j
            for j in range(body.width)
            if j not in ends
            and not is_index(header, j)
            and (self._is_marked(j) or (j not in texts and body.is_number[:, j].any()))
        ]

    def column(self, name: str | None, values: str | None) -> int | None:
        """The column `name`, or else the one with the `values`; None if each row counts once."""
        if name == NO_COLUMN and name not in self.header:
            return None
        if name is not None:
            named = _column(self.header, name, "column")
            if named in self.ends:
                raise InputError(f"{option('column')}: {name!r} has states; name another column")
            return named
        found = [self._candidate(j, values) for j in self.columns]
        best = self._without_copies(best_of([*found, self._each_row_once(values)]))
        columns = [each.reading for each in best if each.reading is not None]
        names = " or ".join(_spoken(self.header, j) for j in columns)
        return settle(best, f"its headings do not settle whether {names} has the values")

    def meaning(self, j: int) -> str | None:
        """What the heading of a column, or its per cent signs, say that its numbers are."""
        said = words.meaning(self.header[j])
        return "percent" if self.has_percent_signs[j] and said != "rates" else said

    def _is_marked(self, j: int) -> bool:
        """Whether a heading marks a column as having values, or with no header its place does."""
        heading = self.header[j]
        if not any(self.header):
            return self.ends == (0, 1) and j == 2
        return words.names_values(heading) or bool(heading and words.is_neutral(heading))

    def _candidate(self, j: int, values: str | None) -> Candidate[int | None]:
        said = self.meaning(j)
        if words.is_aside(self.header[j]):
            evidence = Evidence.NONE
        elif said and said == (values or said) and not self._is_doubtful(j, values):
            evidence = Evidence.DECLARED
        else:
            evidence = Evidence.POSSIBLE
        advice = option("column", _name(self.header, j))
        return Candidate(j, evidence, advice, f"{_spoken(self.header, j)} has them")

    def _is_doubtful(self, j: int, values: str | None) -> bool:
        """Whether column j may not hold what its heading suggests.

        The heading may be vague. Several times out of one state may be measured delays rather than
        mean times. Counts that rise by 1 in each row may only number the rows.
        """
        is_vague = words.meaning(self.header[j]) is not None and words.is_vague(self.header[j])
        if self.meaning(j) == "times":
            return not values and (is_vague or np.bincount(self.states[:, 0]).max() > 1)
        if is_vague or self.meaning(j) != "counts":
            return is_vague
        steps = np.diff(self.body.value[:, j])
        return len(steps) > 1 and bool((steps == 1).all()) and (j == 0 or self._has_repeats)

    def _each_row_once(self, values: str | None) -> Candidate[int | None]:
        """The reading in which no column has values, and each row is one move that was seen.

        With one column that might have the values, this reading is possible:
        - under a heading such as "rate", if `values` is given and pairs of states repeat;
        - under one such as "weight", if the values are counts and pairs repeat;
        - under any other, if the values are counts, or are given and pairs repeat.
        With several such columns it always is. A column that is DECLARED outweighs it.
        """
        rivals = [j for j in self.columns if not words.is_aside(self.header[j])]
        are_counts = values == "counts"
        if len(rivals) != 1:
            is_possible = bool(rivals) or are_counts or not values or not self.columns
        elif self.meaning(rivals[0]) not in (None, "times"):
            is_possible = bool(values) and self._has_repeats
        elif self.meaning(rivals[0]) is None and self._is_marked(rivals[0]):
            is_possible = are_counts and self._has_repeats
        else:
            is_possible = are_counts or (bool(values) and self._has_repeats)
        evidence = Evidence.POSSIBLE if is_possible else Evidence.NONE
        return Candidate(None, evidence, option("column", NO_COLUMN), "each row counts once")

    @cached_property
    def _has_repeats(self) -> bool:
        keys = np.sort(self.states[:, 0] * (self.states.max() + 1) + self.states[:, 1])
        return not np.diff(keys).all()

    def _without_copies(self, best: list[Candidate[int | None]]) -> list[Candidate[int | None]]:
        """The column of counts alone, if the other declared columns are only their shares."""
        columns = [each.reading for each in best if each.reading is not None]
        kinds = [self.meaning(j) for j in columns]
        if best[0].evidence < Evidence.DECLARED or kinds.count("counts") != 1:
            return best
        counts = best[kinds.index("counts")]
        exact = self._shares(columns[kinds.index("counts")])
        are_copies = all(kind_of_values(str(kind)) == "discrete" for kind in kinds) and all(
            np.allclose(self._shares(j), exact, 0, _TWO_DIGITS) for j in columns
        )
        return [counts] if are_copies else best

    def _shares(self, j: int) -> Floats:
        numbers = self.body.value[:, j]
        sums = np.bincount(self.states[:, 0], numbers)[self.states[:, 0]]
        return numbers / np.where(sums == 0, 1, sums)
