"""Scoring a table's shapes: a list of transitions, or a square with labels in any of four ways.

A score looks at what most cells are, so that a spoilt cell changes none. The reader of the chosen
shape then names that cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.chain import is_evident
from sparsenet.core.errors import InputError
from sparsenet.core.options import option
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.tabular import labels, words
from sparsenet.io.formats.tabular.cells import Cells
from sparsenet.io.formats.tabular.misfits import ANOTHER_TABLE, NOT_A_CHAIN
from sparsenet.io.formats.tabular.readings import roles
from sparsenet.io.formats.tabular.readings.evidence import Candidate, Evidence, best_of, settle

_TALLEST = 10  # times as many rows as columns, up to which a table may be a square with labels


@dataclass(frozen=True, eq=False)
class Layout:
    """A table divided into its header, if it has one, and its body.

    `shape` is what the option `layout` calls it. `side` is the column that has the labels of a
    square's rows, if any does.
    """

    shape: str
    header: list[str] | None
    body: Cells
    side: int | None = None


def layout_of(cells: Cells, reading: Reading) -> Layout:
    """The layout of a table whose first row may be a header or data."""
    head = cells.row(0)
    head[0] = head[0].removeprefix("# ")
    body = cells.take(slice(1, None))
    if reading.layout == "labelled":
        return Layout("labelled", head, body, 0)
    if _heads_a_list(head, cells):
        as_list = _as_list(head, body, reading)
    else:
        as_list = _as_list(None, cells, reading)
    return _chosen([as_list, *_squares(head, body), *_squares(None, cells)], cells, reading)


def layout_of_frame(
    header: list[str] | None, index: list[str] | None, body: Cells, reading: Reading
) -> Layout:
    """The layout of a DataFrame, whose `header` and `index` are labels if it has them."""
    whole = Layout("square", header, body)
    found = [_as_list(header, body, reading)]
    found.append(_candidate(whole, _frame_evidence(header, index, body), "a square"))
    if not index or body.text_columns:
        found += [each for each in _squares(header, body) if each.reading.side is not None]
    return _chosen(found, body, reading)


def _frame_evidence(header: list[str] | None, index: list[str] | None, body: Cells) -> Evidence:
    if body.height > _TALLEST * body.width:
        return Evidence.NONE
    columns = header or list(map(str, range(body.width)))
    shared = labels.shared(index or [], columns)
    if shared > body.height // 2 and (header or not body.text_columns):
        return Evidence.DECLARED
    if body.text_columns:
        return Evidence.NONE
    counted = list(map(str, range(body.height)))
    is_labelled = shared if index else header and columns[: body.height] == counted
    return Evidence.POSSIBLE if body.height == body.width or is_labelled else Evidence.NONE


def _chosen(found: list[Candidate[Layout]], cells: Cells, reading: Reading) -> Layout:
    """The layout that the options ask for, or else the one with the most evidence.

    `found[0]` is the table as a list, and the others are the table as a square.
    """
    as_list = found[0].reading
    if reading.layout == "list" or reading.ends:
        return as_list
    if reading.layout:
        found = [each for each in found[1:] if each.reading.shape == reading.layout] or found[1:]
    elif not found[0].evidence and _has_fractions(cells.take(columns=slice(2)).sample()):
        found = found[1:]  # a list would have fractions for states
    best = best_of(found)
    if reading.layout and len(best) == 1:
        return best[0].reading
    if not best or not best[0].evidence:
        if reading.column and not reading.layout:
            return as_list
        raise _shapeless(cells, best)
    if best[0].evidence == Evidence.ODD:  # it is taken only if the table has no other shape at all
        best = [replace(each, evidence=Evidence.ODD) for each in found]
    if len({each.advice for each in best}) < len(best):
        raise InputError(f"two columns have labels of rows: {ANOTHER_TABLE}")
    return settle(best, "its shape can be read in more than one way")


def _shapeless(cells: Cells, found: list[Candidate[Layout]]) -> InputError:
    numbers = cells.take(cells.is_number.any(axis=1), cells.is_number.any(axis=0))
    size = f"it has {numbers.height:,} rows of {numbers.width:,} numbers"
    if cells.is_text.sum() > cells.is_number.sum():
        cause = NOT_A_CHAIN
    elif cells.is_text[0].all() and not cells.is_text[1:].any() and cells.height <= cells.width:
        cause = f"{size}, and no row has a label; put each row's state before it"
    else:
        cause = f"{size}; give a square table, or columns headed from, to and rate"
    ways = [f". If {each.case}, give {each.advice}" for each in found if cells.width > 1]
    return InputError(cause + "".join(ways))


def _candidate(layout: Layout, evidence: Evidence, what: str) -> Candidate[Layout]:
    return Candidate(layout, evidence, option("layout", layout.shape), f"it is {what}")


def _heads_a_list(head: list[str], cells: Cells) -> bool:
    """Whether the first row of a list would be its header, rather than a transition."""
    are_states = cells.take(columns=slice(2)).recurs(0)
    is_named = bool(roles.named_ends(head))
    if not any(map(words.is_number, head)):
        has_more = len(head) > 2 and (is_named or any(map(words.names_values, head)))
        return has_more or not are_states
    is_made_up = labels.is_counting(head[1:] if not head[0] else head)
    has_names = not head[0] or len(cells.take(slice(1, None)).text_columns) > 1
    return (is_named and not are_states) or (is_made_up and has_names)


def _as_list(header: list[str] | None, body: Cells, reading: Reading) -> Candidate[Layout]:
    headings = header or [""] * body.width
    sample = body.sample()
    pairs = best_of(roles.pairs_of_ends(headings, sample, reading))
    scores = [_list_evidence(headings, sample, ends) for ends in pairs if ends.evidence]
    evidence = max(scores, default=Evidence.NONE)
    return _candidate(Layout("list", header, body), evidence, "a list of from, to and a value")


def _list_evidence(header: list[str], body: Cells, ends: Candidate[roles.Pair]) -> Evidence:
    """The evidence for a list with these `ends`."""
    states = body.take(columns=list(ends.reading))
    others = [j for j in range(body.width) if j not in ends.reading]
    others = [j for j in others if not (words.is_aside(header[j]) or roles.is_index(header, j))]
    has_values = any(words.names_values(header[j]) for j in others)
    are_plain = all(words.end_of(header[j])[1] == words.PLAIN for j in ends.reading)
    if are_plain or (has_values and ends.evidence == Evidence.DECLARED):
        return Evidence.DECLARED
    others = [j for j in others if j not in body.text_columns]
    is_headed = any(words.end_of(header[j])[1] for j in ends.reading)
    is_bare = not (states.text_columns or has_values or is_headed)
    if is_bare and (len(others) != 1 or _has_fractions(states)):
        return Evidence.NONE
    if _is_odd_list(states, body.take(columns=others)):
        return Evidence.ODD
    is_in_order = has_values and len(others) == 1 and others[0] > max(ends.reading)
    return Evidence.HINTED if is_in_order else Evidence.POSSIBLE


def _has_fractions(cells: Cells) -> bool:
    return bool((cells.value % 1 > 0).any())


def _is_odd_list(states: Cells, values: Cells) -> bool:
    """Whether a list has a gap, a value that is no transition, or states that fall apart."""
    from scipy.sparse import coo_array, csgraph

    if _has_fractions(states) or (states.value < 0).any() or not states.is_filled.all():
        return True
    if (values.value <= 0).any():
        return True
    codes, names = states.distinct()
    graph = coo_array((np.ones(len(codes)), tuple(codes.T.astype(np.int32))), (len(names),) * 2)
    return bool(csgraph.connected_components(graph, directed=False)[0] > 1)


def _squares(header: list[str] | None, body: Cells) -> Iterator[Candidate[Layout]]:
    """The ways to read the `body` as a square, below this `header`."""
    if not 0 < body.height <= _TALLEST * body.width or (header and body.width < 2):
        return
    texts = body.text_columns
    size = body.width - len(texts)
    if header is None:
        if body.height == size and texts == [0]:
            yield _candidate(Layout("square", None, body, 0), Evidence.POSSIBLE, "a square")
        if body.height == body.width and not texts and body.is_text[0].sum() < 2:
            yield _candidate(Layout("square", None, body), _bare_evidence(body), "a square")
        return
    if body.height == size and all(header) and 0 not in texts:
        evidence = _header_evidence(header, body)
        what = "a square below the header " + ", ".join(header[:4])
        yield _candidate(Layout("square", header, body), evidence, what)
    seen = []
    nameless = [j for j, heading in enumerate(header) if not heading]
    beside_index = [1] if nameless[:1] == [0] and not words.is_number(header[1]) else []
    for side in dict.fromkeys([*texts[:3], *texts[-1:], *beside_index, 0, *nameless[:1]]):
        rows = body.column(side)
        evidence = _side_evidence(header, body, side)
        if evidence and rows not in seen:
            seen.append(rows)
            shape = "square" if side in texts else "labelled"
            what = "a square with labels above it and beside it"
            yield _candidate(Layout(shape, header, body, side), evidence, what)


def _bare_evidence(body: Cells) -> Evidence:
    """The evidence for a square with no labels.

    A first cell such as "from" suggests that it has labels. So does an empty first cell, unless the
    whole diagonal is empty or the rows sum as a chain's do.
    """
    has_corner = not body.is_filled[0, 0] and body.is_filled.diagonal().any()
    is_odd = has_corner and not is_evident(np.nan_to_num(body.value))
    is_odd |= words.names_states(body.row(0)[0])
    return Evidence.ODD if is_odd else Evidence.POSSIBLE


def _header_evidence(header: list[str], body: Cells) -> Evidence:
    """Numbers are labels only if they count the columns, or stand above an evident chain."""
    if words.end_of(header[0])[1] == words.PLAIN:  # it is a corner
        return Evidence.NONE
    if not all(map(words.is_number, header)) or labels.is_counting(header):
        return Evidence.POSSIBLE
    are_labels = len(set(header)) == len(header) and all(map(str.isdigit, header))
    is_chain = is_evident(np.nan_to_num(body.value))
    return Evidence.POSSIBLE if are_labels and is_chain else Evidence.NONE


def _side_evidence(header: list[str], body: Cells, side: int) -> Evidence:
    """The evidence that the column `side` labels the rows: how many of its cells head a column.

    Names declare it if two match. Numbers may match by chance, so all of them must. Below an empty
    corner, two numbers that match may still be entries of a bare matrix.
    """
    corner = header[side]
    texts = body.text_columns
    rows = body.column(side)
    is_margin = words.may_be_total(rows[-1]) and rows[-1] not in header
    if len(rows) > 1 and (is_margin or words.is_total(rows[-1])):
        rows.pop()
    distinct = list(filter(None, dict.fromkeys(rows)))
    across = [heading for j, heading in enumerate(header) if heading and j != side]
    numeric = [heading for j, heading in enumerate(header) if j != side and j not in texts]
    numeric = [heading for heading in numeric if not words.is_total(heading)]
    shared = max(labels.shared(distinct, across), labels.shared(distinct, numeric))
    has_words = not any(map(words.is_number, header))
    if not distinct and side == 0 and (has_words or labels.is_counting(across)):
        return Evidence.HINTED  # the reader will say that the labels are missing
    if words.is_number(corner) or not (len(distinct) == len(rows) or (has_words and side in texts)):
        return Evidence.NONE
    if side in texts:
        is_matched = shared > 1 or (shared and texts == [side])
        is_declared = is_matched and not all(map(words.is_number, across))
    else:
        is_declared = shared == len(rows) > 1 and (has_words or bool(corner) or shared > 2)
    if is_declared:
        return Evidence.DECLARED
    if set(texts) - {side} or (side and corner):
        return Evidence.NONE
    is_marked = side in texts or not corner or words.names_states(corner) or words.is_aside(corner)
    fits = len(rows) == len(numeric) or (side in texts and has_words and len(rows) < len(numeric))
    is_labelled = fits and (side in texts or has_words)
    is_misspelt = shared >= max(2, len(rows) - 1)
    return Evidence.POSSIBLE if is_marked and (is_labelled or is_misspelt) else Evidence.NONE
