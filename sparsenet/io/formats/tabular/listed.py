"""Reading a table with a row for each transition: from, to, and a rate or the like."""

import re
import warnings
from dataclasses import replace
from itertools import compress

import numpy as np

from sparsenet.core.chain import VALUES, Caption, kind_of_values
from sparsenet.core.errors import InputError, SparsenetWarning
from sparsenet.core.kernels.compiled import Floats, Ints, Mask
from sparsenet.core.names import folded, listing
from sparsenet.core.options import option
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.tabular import numerals, words
from sparsenet.io.formats.tabular.cells import ALL, EXTRA_CELL, Cells
from sparsenet.io.formats.tabular.readings import margins, roles
from sparsenet.io.formats.tabular.readings.shapes import Layout
from sparsenet.io.formats.triplets import Triplets

_MOST_COMPARED = 100_000  # names that are searched for two spelt almost alike
_MOST_WITH_TOTALS = 1000  # states of a list that may be a square with totals, unpivoted


def read(layout: Layout, triplets: Triplets) -> None:
    reading = triplets.reading
    header = layout.header or [""] * layout.body.width
    ends = roles.ends_of(header, layout.body, reading)
    header, body = _with_units(header, layout.body, list(ends))
    body = _without_totals(body, list(ends), triplets.notes)
    if not body.height:
        raise InputError("has a header but no rows; add the data")
    is_named = bool(reading.ends or roles.named_ends(header))
    if layout.header and not is_named:
        first, second = (header[j] for j in ends)
        triplets.notes.append(f"the columns {first!r} and {second!r} were taken as from and to")
    states, names = _states(body.take(ALL, list(ends)), reading)
    columns = roles.Values(header, body, ends, states)
    column = columns.column(reading.column, reading.values)
    values = _values(columns, column, triplets)
    caption = replace(_caption(columns, column, reading), unfit=_unfit(columns, column, reading))
    keep, states, names = _without_margin(states, names, values, triplets)
    body = body.take(keep)
    values = values[keep]
    is_left, is_entered = (np.bincount(end, minlength=len(names)) > 0 for end in states.T)
    if not reading.names:
        _refuse_missing(body.take(ALL, list(ends)), states, names, is_left & is_entered)
    triplets.caption = replace(
        caption,
        fault="" if reading.names else _twins(names, is_left & is_entered),
        by_columns=False if is_named else None,
        rowless=tuple(compress(names, ~is_left)),
    )
    if not is_entered.all():
        triplets.notes.append(f"no row leads to {listing(list(compress(names, ~is_entered)))}")
    triplets.kind = caption.values and kind_of_values(caption.values)
    triplets.size = len(names)
    triplets.has_loops = not (values < 0).any()
    triplets.names = None if names == list(map(str, range(len(names)))) else names
    triplets.add(states[:, 0], states[:, 1], values)
    for j in range(body.width):
        if j not in (*ends, column) and not roles.is_index(header, j):
            if not header[j] and column == j - 1:  # it may have the decimals of the values
                body.take(ALL, [j]).refuse(body.is_number[:, [j]], EXTRA_CELL)
            _other_column(
                header[j] or f"column{j + 1}", body.take(ALL, [j]), states, values, triplets
            )


def _with_units(header: list[str], body: Cells, ends: list[int]) -> tuple[list[str], Cells]:
    """Merge into the header a second row of units, which has nothing below from and to."""
    if not body.height or body.is_number[0].any() or body.is_filled[0, ends].any():
        return header, body
    pairs = zip(header, body.row(0), body.is_filled[0], strict=True)
    header = [f"{name} ({unit})" if is_filled else name for name, unit, is_filled in pairs]
    return header, body.take(slice(1, None))


def _without_totals(body: Cells, ends: list[int], notes: list[str]) -> Cells:
    """Drop the rows of totals. Any other row that lacks a state is refused.

    A row of totals says so. It also lacks a state, or else is last and has the sums of the others.
    """

    def says_total(i: int) -> bool:
        return any(words.is_total(x.split(" ")[-1]) or words.is_total(x) for x in body.row(i))

    rows = np.flatnonzero(~body.is_filled[:, ends].all(axis=1)).tolist()
    for i in rows:
        if not says_total(i):
            raise InputError(
                f"{body.place} {body.lines[i]}: a state's name is missing; write it in every row, "
                "also where cells were merged"
            )
    last = body.height - 1
    if last > 1 and not rows and says_total(last):
        is_right = ~margins.wrong_totals(body.value[:-1].T, body.value[-1])
        rows = [last] if is_right[body.is_number.all(axis=0)].any() else []
    if not rows:
        return body
    notes.append(f"{body.place} {body.lines[rows[0]]} has a total, and is no transition")
    return body.take(np.delete(np.arange(body.height), rows))


def _values(columns: roles.Values, column: int | None, triplets: Triplets) -> Floats:
    """The number of each row, which is 1 if no column has them."""
    body = columns.body
    if column is None:
        ends = body.take(ALL, list(columns.ends))
        codes, names = ends.distinct()
        headings = [columns.header[j] for j in columns.ends]
        is_header = (np.array(names, object)[codes] == headings).all(axis=1, keepdims=True)
        ends.refuse(is_header, "the header comes again; remove it, or keep one table in a file")
        return np.ones(body.height)
    cells = body.take(ALL, [column])
    cells.refuse(~cells.is_filled, "{} is not a number; give one, or remove the row")
    are_counts = (triplets.reading.values or columns.meaning(column)) == "counts"
    values = cells.numbers(triplets.reading.decimal, triplets.notes, are_counts)
    is_move = columns.states[:, :1] != columns.states[:, 1:]
    cells.refuse((values < 0) & is_move, "{} is negative; give a rate or probability")
    return values[:, 0]


def _caption(columns: roles.Values, column: int | None, reading: Reading) -> Caption:
    """What the heading of the column of values says about them."""
    if column is None:
        return Caption("counts") if reading.column else Caption(doubt="pairs")
    heading = columns.header[column]
    values = columns.meaning(column)
    if columns.has_percent_signs[column]:
        return Caption(values, heading or "%")
    is_unknown = values is None and not words.is_neutral(heading)
    is_rate = words.has_rate(heading) or (columns.body.value[:, column] < 0).any()
    scale = 0.01 if values == "percent" and is_rate else 1.0
    return Caption(values, heading, doubt="unknown" if is_unknown else None, scale=scale)


def _unfit(columns: roles.Values, column: int | None, reading: Reading) -> dict[str, str]:
    """An error message for each choice of `values` that would not have selected this `column`.

    A program may give `values` only after it has loaded the table, when the column is fixed.
    """
    found = {}
    for values in VALUES:
        try:
            if columns.column(reading.column, values) != column:
                found[values] = f"it was read for other values; load it with values={values!r}"
        except InputError as error:
            found[values] = str(error)
    return found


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
    if len(names) > _MOST_WITH_TOTALS or triplets.reading.names == "exact":
        return ALL, states, names
    for t in (t for t, name in enumerate(names) if words.may_be_total(name)):
        matrix = np.zeros((len(names), len(names)))
        np.add.at(matrix, tuple(states.T), values)
        others = np.arange(len(names)) != t
        totals = matrix[others, t]
        if not totals.any() or margins.wrong_totals(matrix[others][:, others], totals).any():
            continue
        row = t if matrix[t].any() else None
        if margins.are_totals(names[t], matrix, row, t, names, triplets.reading):
            triplets.notes.append(f"{names[t]!r} has totals, and is no state")
            keep = (states != t).all(axis=1)
            return keep, states[keep] - (states[keep] > t), names[:t] + names[t + 1 :]
    return ALL, states, names


def _refuse_missing(ends: Cells, states: Ints, names: list[str], is_passed: Mask) -> None:
    """Refuse a name such as NA, unless it is both entered and left, as `is_passed` says."""
    suspects = np.flatnonzero(~is_passed)[:_MOST_COMPARED]
    missing = [k for k in suspects.tolist() if words.is_missing(names[k])]
    cause = "{} marks a missing state; remove such rows, or if it is a state, give "
    ends.refuse(np.isin(states, missing), cause + option("names", "exact"))


def _twins(names: list[str], is_passed: Mask) -> str:
    """Warn of two names that differ only in letter case or spacing.

    `is_passed` marks the states that are both entered and left. If one of the two is not, it is
    likely a slip, and the reason for refusing the table is returned. Otherwise the result is "".
    """
    are_digits = "".join(names).isdigit()
    if are_digits and not re.search(r",0\d", "," + ",".join(names)):
        return ""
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
    if not cells.is_filled.any():
        return
    if {"unit", "units", "einheit"} & set(words.split(name)):
        units = sorted({unit.casefold() for unit in cells.distinct()[1]} - {""})
        if len(units) > 1:
            raise InputError(f"the column {name!r} has {listing(units)}; give all rows one unit")
    if cells.is_text.any():
        triplets.notes.append(f"the column {name!r} was not used")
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
