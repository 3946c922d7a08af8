"""Scoring the roles of a list's columns: which are from and to, and which has the values.

A column gets a role from an option, or from a heading that is understood. Where no heading names
the ends, the order from, to, value holds, provided that no other columns would do as well.
"""

from functools import cached_property
from itertools import combinations, product

import numpy as np

from sparsenet.core.chain import kind_of_values
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.names import listing, position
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
    sources, targets = _headed(header, least=1)
    return list(product(sources, targets))


def _headed(header: list[str], least: int) -> list[list[int]]:
    """For from and for to, the columns that name it most plainly, and `least` plainly or more."""
    said = list(map(words.end_of, header))
    found = []
    for end in (words.FROM, words.TO):
        best = max([least, *(plainness for e, plainness in said if e == end)])
        found.append([j for j, each in enumerate(said) if each == (end, best)][:_MOST_TRIED])
    return found


def ends_of(header: list[str], body: Cells, reading: Reading) -> Pair:
    """The columns of from and to."""
    if reading.ends:
        names = reading.ends.split(",")
        if len(set(names)) != 2 or len(names) != 2:
            raise InputError(f"{option('ends')}: give two columns, as FROM,TO")
        first, second = (_column(header, name.strip(), "ends") for name in names)
        return first, second
    found = pairs_of_ends(header, body.sample(), reading)
    if not found:
        wanted = option("ends", metavar="FROM,TO")
        raise InputError(f"no two columns have states; head them from and to, or give {wanted}")
    if len(found) == 1:  # the table is known to be a list, so these are its ends
        return found[0].reading
    return settle(found, "its headings do not settle which columns are from and to")


def pairs_of_ends(header: list[str], body: Cells, reading: Reading) -> list[Candidate[Pair]]:
    """The pairs of columns that may be from and to."""

    def candidate(pair: Pair, evidence: Evidence) -> Candidate[Pair]:
        names = [_name(header, j) for j in pair]
        case = f"each move goes from {_spoken(header, pair[0])} to {_spoken(header, pair[1])}"
        return Candidate(pair, evidence, option("ends", ",".join(names)), case)

    named = named_ends(header)
    if named:
        return [candidate(pair, Evidence.DECLARED) for pair in named]
    sources, targets = _headed(header, least=words.SYNONYM)
    found = []
    for i, j in combinations(_free_columns(header, body, sources + targets, reading), 2):
        is_headed = len({i, j} & {*sources, *targets}) == 1
        if is_headed or not (sources or targets):
            pair = (j, i) if j in sources or i in targets else (i, j)
            evidence = Evidence.HINTED if is_headed else Evidence.POSSIBLE
            if is_headed and all(words.names_states(header[k]) for k in pair):
                evidence = Evidence.DECLARED
            found.append(candidate(pair, evidence if _share_states(body, pair) else Evidence.NONE))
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
    is_in_order = len(free) == 3 and not (any(has_values) or reading.column)
    if is_in_order and free[2] not in headed + body.text_columns:
        return free[:2]
    return free[:_MOST_TRIED]


def is_index(header: list[str], j: int) -> bool:
    """Whether a column is the nameless first one in which pandas and R number the rows."""
    return j == 0 and not header[0] and any(header)


def _share_states(body: Cells, pair: Pair) -> bool:
    """Whether some state is both left and entered, or one alone is left, with values beside it."""
    left, entered = ({*map(words.state_key, body.take(columns=[j]).distinct()[1])} for j in pair)
    has_values = pair == (0, 1) and body.width == 3 and body.is_number[:, 2].all()
    return bool(left & entered or (len(left) == 1 and has_values))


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
        best = self._without_copies(best_of([*found, self._once(values)]))
        names = listing([self.header[each.reading] for each in best if each.reading is not None])
        return settle(best, f"its headings do not settle whether {names} has the values")

    def meaning(self, j: int) -> str | None:
        """What the heading of a column, or its per cent signs, say that its numbers are."""
        said = words.meaning(self.header[j])
        has_signs = said != "rates" and self.body.has(PERCENT)[:, j].any()
        return "percent" if has_signs else said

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
        elif said and said == (values or said) and not self._is_belied(j, values):
            evidence = Evidence.HINTED if self._is_qualified(j) else Evidence.DECLARED
        else:
            evidence = Evidence.POSSIBLE
        advice = option("column", _name(self.header, j))
        return Candidate(j, evidence, advice, f"{_spoken(self.header, j)} has them")

    def _is_belied(self, j: int, values: str | None) -> bool:
        """Whether the cells speak against a heading that suggests mean times or counts.

        Several times from one state may be delays that were measured, and a column `n` may number
        the moves that were seen.
        """
        is_vague = words.is_vague(self.header[j])
        if self.meaning(j) == "times":
            has_several = len(np.unique(self.states[:, 0])) < len(self.states)
            return not values and (is_vague or has_several)
        steps = np.diff(self.body.value[:, j])
        numbers_rows = len(steps) > 1 and (steps == 1).all() and (j == 0 or self._has_repeats)
        return self.meaning(j) == "counts" and bool(is_vague or numbers_rows)

    def _is_qualified(self, j: int) -> bool:
        """Whether a heading is another's with more words, as `rate lower` is beside `rate`."""
        own = set(words.split(self.header[j]))
        alike = (k for k in self.columns if self.meaning(k) == self.meaning(j))
        return any(set(words.split(self.header[k])) < own for k in alike)

    def _once(self, values: str | None) -> Candidate[int | None]:
        """The reading in which each row is one move that was seen.

        Two things suggest it: that the values are counts, and that pairs of states repeat. One of
        them makes it a rival of a column whose heading is not known, and both of any column whose
        heading does not declare the `values`. Where such columns tie, it is offered beside them.
        """
        rivals = [j for j in self.columns if not words.is_aside(self.header[j])]
        if rivals:
            is_marked = any(
                (self._is_marked(j) or self.meaning(j)) and self.meaning(j) != "times"
                for j in rivals
            )
            is_suggested = values and (values == "counts") + self._has_repeats > is_marked
            is_possible = is_suggested or len(rivals) > 1
        else:
            is_possible = values in (None, "counts") or not self.columns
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
