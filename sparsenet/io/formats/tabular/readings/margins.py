"""Scoring whether a row or a column of a matrix is a state, or else has totals or rewards."""

import numpy as np

from sparsenet.core.chain import ROUNDED, is_evident
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.names import listing
from sparsenet.core.options import option
from sparsenet.io.formats.reading import Reading
from sparsenet.io.formats.tabular import words
from sparsenet.io.formats.tabular.readings.evidence import Candidate, Evidence, settle

_MOST_TRIED = 8  # columns that are left out one at a time


def are_totals(
    label: str, matrix: Floats, i: int | None, j: int | None, rows: list[str], reading: Reading
) -> bool:
    """Whether the row i and the column j of a matrix, which have this label, are its totals.

    Either may be None. `matrix` has NaN for an empty cell, and `rows` names its rows.
    """
    values = np.nan_to_num(matrix)
    is_row = np.arange(len(values)) != i
    is_column = np.arange(values.shape[1]) != j
    inner = values[is_row][:, is_column]
    if not len(inner) or inner.shape[1] < 2:
        return False
    is_wrong = None if j is None else wrong_totals(inner, matrix[is_row, j])
    sums_match = [] if is_wrong is None else [not is_wrong.any()]
    if i is not None:
        sums_match.append(not wrong_totals(inner.T, matrix[i, is_column]).any())
    as_state = _by_sums(values, inner, reading)
    if j is None:  # a state that is never entered, or the mean row that pandas calls All
        return words.is_total(label) or sums_match[0] or words.split(label) == ("all",)
    if not label:
        return sums_match[0]
    if words.is_total(label) and all(sums_match):
        return True
    if words.is_total(label) and not sums_match[0]:
        if as_state == Evidence.HINTED or (as_state == Evidence.ODD and i is None):
            return False
        row = np.array(rows)[is_row][is_wrong][0]
        raise InputError(
            f"the column {label!r} is not the sum of the row {str(row)!r}; correct it, or if "
            f"{label!r} is a state, read it with {option('names', 'exact')}"
        )
    as_totals = _as_totals(label, inner, values[is_row, j], sums_match)
    if as_state == Evidence.ODD and not any(sums_match):  # it is left to be a reward
        return False
    return not _is_state([label], as_state, as_totals, "totals", reading)


def _as_totals(label: str, inner: Floats, column: Floats, sums_match: list[bool]) -> Evidence:
    """The evidence that a `column` beside the `inner` matrix has totals.

    `sums_match` says whether the column equals the row sums; and then, if its label also has a row,
    whether that equals the column sums. Equal rates can match by chance. So under a label that
    suggests no total, a match counts only if the matrix has self-loops, as one of counts does.
    """
    has_row = len(sums_match) > 1
    if not words.may_be_total(label):
        is_possible = all(sums_match) and bool((inner.diagonal() > 0).any())
    elif all(sums_match) and (has_row or not column.any()):
        return Evidence.HINTED
    else:  # a total may include cases that no column shows
        is_possible = any(sums_match) or (not has_row and all(column > inner.sum(axis=1)))
    return Evidence.POSSIBLE if is_possible else Evidence.NONE


def summing_column(matrix: Floats) -> int | None:
    """The first or the last column, if it has exactly the sums of the others."""
    values = np.nan_to_num(matrix)
    for j in (values.shape[1] - 1, 0):
        if np.allclose(2 * values[:, j], values.sum(axis=1), 1e-9, 0):
            return j
    return None


def reward_columns(values: Floats, rowless: list[str], columns: Mask, reading: Reading) -> Mask:
    """Which of the `columns` that have no row are rewards. `rowless` has their labels.

    A column is suspected for its heading, for fractions beside counts, or if the rows sum rightly
    only without it.
    """
    is_marked = np.zeros_like(columns)
    is_marked[columns] = list(map(words.is_aside, rowless))
    has_fractions = (values % 1).sum(axis=0) > 0
    if reading.values == "counts" and not has_fractions[~columns].any():
        is_marked |= has_fractions
    singles = [np.arange(len(columns)) == j for j in np.flatnonzero(columns)[:_MOST_TRIED]]
    for suspects in (columns, is_marked, *singles):
        inner = values[:, ~suspects]
        is_suggested = suspects is is_marked or (is_evident(inner) and not is_evident(values))
        if suspects.any() and is_suggested:
            names = np.array(rowless)[suspects[columns]].tolist()
            as_state = _by_sums(values, inner, reading)
            if not _is_state(names, as_state, Evidence.POSSIBLE, "rewards", reading):
                return suspects
    return np.zeros_like(columns)


def _by_sums(whole: Floats, inner: Floats, reading: Reading) -> Evidence:
    """What the row sums say for the states that the `whole` matrix has beyond the `inner` one.

    Rates, times and counts may sum to anything. So may a matrix with no self-loops, whose numbers
    may be rates.
    """
    may_be_shares = reading.values in ("probabilities", "percent") or (
        not reading.values and inner.diagonal().any()
    )
    if not (may_be_shares or (whole < 0).any()) or is_evident(whole) == is_evident(inner):
        return Evidence.POSSIBLE
    return Evidence.HINTED if is_evident(whole) else Evidence.ODD


def _is_state(
    names: list[str], as_state: Evidence, as_other: Evidence, other: str, reading: Reading
) -> bool:
    if reading.names == "loose" and as_other >= as_state:
        return False
    candidates = [
        Candidate(True, as_state, option("names", "exact"), "it is a state"),
        Candidate(False, as_other, option("names", "loose"), f"it has {other}"),
    ]
    return settle(candidates, f"the column {listing(names)} may be a state or have {other}")


def wrong_totals(rows: Floats, totals: Floats) -> Mask:
    """Which rows miss their totals. A total may be rounded, or omit a negative diagonal."""
    slack = np.where(np.isin(totals, (1, 100)), 10 * ROUNDED, ROUNDED) * np.abs(rows).sum(axis=1)
    sums = rows.sum(axis=1), np.maximum(rows, 0).sum(axis=1)
    return np.all([np.abs(each - totals) > slack for each in sums], axis=0)
