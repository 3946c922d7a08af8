"""Reading a table with a row for each transition: from, to, and a rate or the like."""

import re
import warnings
from dataclasses import replace

import numpy as np

from sparsenet.core.chain import ROUNDED, Caption, kind_of_values
from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.names import folded, listing, position
from sparsenet.core.options import option
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.tabular import numerals, words
from sparsenet.io.formats.tabular.cells import ALL, EXTRA_CELL, Cells
from sparsenet.io.formats.tabular.layout import Layout, named_ends, text_columns
from sparsenet.io.formats.tabular.numerals import PERCENT
from sparsenet.io.formats.triplets import Triplets

_MOST_COMPARED = 100_000  # names that are searched for two spelt almost alike
# The order in which columns are chosen for the values, by what their headings mean.
_PREFERRED = ("rates", "probabilities", "percent", "counts", "neutral", "times", None)


def read(layout: Layout, triplets: Triplets) -> None:
    assert layout.ends
    ends = list(layout.ends)
    reading = triplets.reading
    header, body = _with_units(layout.header or [""] * layout.body.width, layout.body, ends)
    body = _without_totals(body, ends, triplets.notes)
    if not body.height:
        raise InputError("has a header but no rows; add the data")
    others = [j for j in range(body.width) if j not in ends]
    column = _value_column(header, body, others, reading)
    _check_header(layout, header, body, column, triplets.notes)
    values = np.ones(body.height) if column is None else _values(body, column, triplets)
    states, names = _states(body.take(ALL, ends), reading)
    keep, states, names = _without_margin(states, names, values, triplets)
    body = body.take(keep)
    values = values[keep]
    if column is not None:
        is_wrong = (values < 0) & (states[:, 0] != states[:, 1])
        cause = "{} is negative; give a rate or probability"
        body.take(ALL, [column]).refuse(is_wrong[:, None], cause)
    caption = _caption(header, body, column)
    fault = "" if reading.names else _twins(states, names)
    by_columns = False if layout.header and named_ends(header) else None
    triplets.caption = replace(caption, fault=fault, by_columns=by_columns)
    triplets.kind = caption.values and kind_of_values(caption.values)
    triplets.size = len(names)
    triplets.has_loops = not (values < 0).any()
    triplets.names = None if names == list(map(str, range(len(names)))) else names
    triplets.add(states[:, 0], states[:, 1], values)
    for j in others:
        is_index = j == 0 and layout.header and not header[j] and not (body.value[:, j] % 1).any()
        if j != column and not is_index:
            _other_column(header[j], body.take(ALL, [j]), states, values, triplets)


def _with_units(header: list[str], body: Cells, ends: list[int]) -> tuple[list[str], Cells]:
    """Merge into the header a second row of units, which has nothing below from and to."""
    if not body.height or body.is_number[0].any() or body.is_filled[0, ends].any():
        return header, body
    pairs = zip(header, body.row(0), body.is_filled[0], strict=True)
    header = [f"{name} ({unit})" if is_filled else name for name, unit, is_filled in pairs]
    return header, body.take(slice(1, None))


def _without_totals(body: Cells, ends: list[int], notes: list[str]) -> Cells:
    """Drop the rows of totals. Any other row that lacks a state is refused."""
    rows = np.flatnonzero(~body.is_filled[:, ends].all(axis=1))
    for i in rows.tolist():
        if not any(
            words.is_total(cell.split(" ")[-1]) or words.is_total(cell) for cell in body.row(i)
        ):
            raise InputError(f"{body.place} {body.lines[i]}: a state's name is missing; add it")
    if not len(rows):
        return body
    notes.append(f"{body.place} {body.lines[rows[0]]} has a total, and is no transition")
    return body.take(np.delete(np.arange(body.height), rows))


def _value_column(
    header: list[str], body: Cells, others: list[int], reading: Reading
) -> int | None:
    """Which of the `others` has the values; None if the list has only pairs of states."""
    if reading.column is not None:
        names = [header[j] for j in others]
        return others[position("column", reading.column, names, option("column"))]
    said = {j: words.meaning(header[j]) for j in others}
    said |= {j: "neutral" for j in others if header[j] and words.is_neutral(header[j])}
    texts = text_columns(body)
    numeric = [j for j in others if j not in texts and body.is_number[:, j].any()]
    numeric = numeric or [j for j in others if said[j]] or (others if len(others) == 1 else [])
    numeric = [j for j in numeric if said[j] or not _counts_rows(body, j)] or numeric
    for wanted in (reading.values or "", *_PREFERRED):
        found = [j for j in numeric if said[j] == wanted]
        found = [j for j in found if header[j]] or found[:1]
        plain = [j for j in found if len(words.split(header[j])) == 1 and wanted]
        found = plain or found
        if len(found) > 1:
            raise InputError(
                f"the columns {listing([header[j] for j in found])} may each have the values; "
                f"choose one with {option('column', metavar='NAME')}"
            )
        if found:
            return found[0]
    return None


def _counts_rows(body: Cells, j: int) -> bool:
    return body.value[0, j] in (0, 1) and bool((np.diff(body.value[:, j]) == 1).all())


def _check_header(
    layout: Layout, header: list[str], body: Cells, column: int | None, notes: list[str]
) -> None:
    """Refuse a header that is really a row of data with a spoilt number; else note the ends."""
    if layout.header is None or not layout.ends or named_ends(header):
        return
    first, second = (header[j] for j in layout.ends)
    if column is not None and not words.meaning(header[column]):
        states = body.take(ALL, list(layout.ends)).distinct()[1]
        if first in states or second in states:
            raise InputError(f"its first row has {header[column]!r} for a number; correct it")
    notes.append(f"the columns {first!r} and {second!r} were taken as from and to")


def _values(body: Cells, column: int, triplets: Triplets) -> Floats:
    cells = body.take(ALL, [column])
    cells.refuse(~cells.is_filled, "{} is not a number; give one, or remove the row")
    return cells.numbers(triplets.reading.decimal, triplets.notes)[:, 0]


def _caption(header: list[str], body: Cells, column: int | None) -> Caption:
    """What the heading of the column of values says about them."""
    if column is None:
        return Caption(doubt="pairs")
    heading = header[column]
    has_signs = bool(body.has(PERCENT)[:, column].any())
    values = words.meaning(heading)
    if has_signs and values != "rates":
        return Caption("percent", heading or "%")
    is_unknown = values is None and not words.is_neutral(heading)
    is_rate = words.has_rate(heading) or (body.value[:, column] < 0).any()
    scale = 0.01 if values == "percent" and is_rate else 1.0
    return Caption(values, heading, doubt="unknown" if is_unknown else None, scale=scale)


def _states(ends: Cells, reading: Reading) -> tuple[Ints, list[str]]:
    """Each row's two states, and the states' names.

    Whole numbers are sorted, and 1.0 is the same state as 1, though 01 is not. Other names keep the
    order in which they first appear.
    """
    states, names = ends.distinct()
    numbers = np.empty(len(names))
    numbers[states] = ends.value
    is_whole = bool((numbers % 1 == 0).all() and (np.abs(numbers) < 2**53).all())
    if is_whole and not re.fullmatch("[0-9]*", "".join(names)):
        names = list(map(numerals.plain, names))
    elif not is_whole and reading.names != "loose":
        return states, names
    order = np.argsort(numbers, kind="stable") if is_whole else np.arange(len(names))
    if is_whole and np.diff(numbers[order]).all():
        return np.argsort(order)[states], np.array(names, object)[order].tolist()
    keys = list(map(folded, names)) if reading.names == "loose" else names
    first: dict[str, int] = {}
    for k in order.tolist():
        first.setdefault(keys[k], k)
    place = {key: i for i, key in enumerate(first)}
    return np.array([place[key] for key in keys])[states], [names[k] for k in first.values()]


def _without_margin(
    states: Ints, names: list[str], values: Floats, triplets: Triplets
) -> tuple[Mask | slice, Ints, list[str]]:
    """Drop a "state" that holds totals, as in the row `sun, Total, 100` of an unpivoted table.

    Returns the rows to keep, their states, and the names.
    """
    if len(names) > 1000 or triplets.reading.names:
        return ALL, states, names
    for t, name in enumerate(names):
        if words.is_total(name) or name == "All":
            is_total = states[:, 1] == t
            given, summed = (
                np.delete(np.bincount(states[:, 0], values * w, len(names)), t)
                for w in (is_total, ~is_total)
            )
            if len(names) > 2 and given.any() and np.allclose(given, summed, ROUNDED, 0):
                triplets.notes.append(f"{name!r} has totals, and is no state")
                keep = (states != t).all(axis=1)
                return keep, states[keep] - (states[keep] > t), names[:t] + names[t + 1 :]
    return ALL, states, names


def _twins(states: Ints, names: list[str]) -> str:
    """Warn of two names that differ only in letter case or spacing.

    If one of them is never left or never entered, it is likely a slip, and the reason for
    refusing the table is returned. Otherwise the result is "".
    """
    are_digits = "".join(names).isdigit()
    if are_digits and not re.search(r",0\d", "," + ",".join(names)):
        return ""
    is_left, is_entered = (np.bincount(end, minlength=len(names)) > 0 for end in states.T)
    is_passed = is_left & is_entered
    seen: dict[str, int] = {}
    pairs = [[seen.setdefault(folded(x), k), k] for k, x in enumerate(names[:_MOST_COMPARED])]
    twins = [pair for pair in pairs if pair[0] != pair[1]]
    if not twins:
        return ""
    first, second = min(twins, key=lambda pair: bool(is_passed[pair].all()))
    said = f"the states {names[first]!r} and {names[second]!r} are spelt almost alike"
    is_slip = not (is_passed[first] and is_passed[second])
    if is_slip or not are_digits:
        warnings.warn(f"{said}, and were kept apart", SparsenetWarning, stacklevel=2)
    if not is_slip:
        return ""
    return (
        f"{said}, and one is never left or never entered; read it with "
        f"{option('names', 'loose')} if they are one state, or else {option('names', 'exact')}"
    )


def _other_column(
    name: str, cells: Cells, states: Ints, values: Floats, triplets: Triplets
) -> None:
    """Keep a further column of numbers as a reward on the transitions, and note one of text."""
    if not cells.is_filled.any() or (not name and cells.is_number.all() and _counts_rows(cells, 0)):
        return
    if not name:
        cells.refuse(cells.is_number, EXTRA_CELL)
    if {"unit", "units", "einheit"} & set(words.split(name)):
        units = sorted({unit.casefold() for unit in cells.distinct()[1]} - {""})
        if len(units) > 1:
            raise InputError(f"the column {name!r} has {listing(units)}; give all rows one unit")
    if cells.is_text.any():
        triplets.notes.append(f"the column {name or cells.distinct()[1][0]!r} was not used")
        return
    try:
        amounts = np.nan_to_num(cells.numbers(triplets.reading.decimal, triplets.notes)[:, 0])
    except InputError as error:
        triplets.notes.append(f"the column {name!r} was not used ({error})")
        return
    triplets.reward(name).add(states[:, 0], states[:, 1], amounts, values)
    triplets.reward_notes[name] = (
        f"the column {name!r} is no part of the chain; {option('reward', name)} earns it "
        "on each transition"
    )
