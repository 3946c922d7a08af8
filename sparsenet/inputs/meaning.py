"""Deciding what the numbers of a matrix are: rates, probabilities, counts, percent or times.

The user's options come first, then what the file says, and then what the row sums show. If none of
them settles it, the error names the option that does.
"""

from dataclasses import replace

import numpy as np

from sparsenet.core.chain import NOTICED, Caption, Chain, kind_of_values
from sparsenet.core.errors import InputError
from sparsenet.core.names import listing
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.inputs.row_sums import LIMIT, Interpreted, RowSums

_USUAL = {"continuous": "rates", "discrete": "probabilities"}
_SPOKEN = {"percent": "percentages", "times": "mean times"}


def interpreted(
    source: Chain, entries: Metzler, kind: str | None, values: str | None
) -> Interpreted:
    """The chain that a matrix stands for, given the user's `kind` and `values`. Collective."""
    caption = source.caption or Caption()
    if caption.fault:
        raise InputError(f"matrix: {caption.fault}")
    if kind and values and kind != kind_of_values(values):
        raise InputError(
            f"{option('values', values)} gives a chain in {kind_of_values(values)} time; "
            f"remove {option('chain', kind)}"
        )
    sums = RowSums(source, entries, bool(values or caption.values))
    if caption.values and not values:
        values = _by_heading(sums, caption, kind)
    unfit = caption.unfit.get(values or _USUAL.get(kind or "", ""))
    if unfit:
        raise InputError(f"matrix: {unfit}")
    if values:
        found = _read_as(sums, caption, values)
    else:
        found = _undeclared(sums, caption, kind or source.kind)
    found.notes += _remarks(sums, caption, values, found.kind)
    return replace(found, values=values)


def _read_as(sums: RowSums, caption: Caption, values: str) -> Interpreted:
    if values == "rates":
        return sums.rates(caption.scale)
    if values == "times" and sums.source.caption and sums.any(sums.source.matrix.data == 0):
        raise InputError("matrix: a mean time is 0, which is no rate; correct it, or remove it")
    return getattr(sums, values)()


def _by_heading(sums: RowSums, caption: Caption, kind: str | None) -> str:
    """The meaning that the table's heading declares, unless the numbers or `kind` contradict it."""
    values = str(caption.values)
    said = f"matrix: the column {caption.heading!r}"
    if kind and kind != kind_of_values(values):
        return _USUAL[kind]
    if values == "percent" and sums.is_generator:
        return "rates"
    are_shares = sums.sum_to(1) or sums.sum_to(100)
    if values == "counts" and not (are_shares or sums.are_multiples(1)):
        raise InputError(f"{said} has fractions; {_choice('counts', 'rates')}")
    if values == "percent" and caption.scale != 1 and not (are_shares or sums.has_loops):
        raise InputError(f"{said} does not sum to 100 in each state; {_choice('rates')}")
    if values == "times" and sums.any(np.diff(sums.off.indptr) > 1):
        raise InputError(
            f"{said} has mean times, and a state has several; if they are those of events that "
            f"compete, give {option('values', 'times')}, or else write rates{_or_once(caption)}"
        )
    return values


def _or_once(caption: Caption) -> str:
    once = f". If each row is one move that was seen, give {option('column', 'none')}"
    return once if caption.unfit else ""


def _choice(*values: str) -> str:
    each = (f"{option('values', v)} if they are {_SPOKEN.get(v, v)}" for v in values)
    return "give " + ", or ".join(each)


def _undeclared(sums: RowSums, caption: Caption, kind: str | None) -> Interpreted:
    """Interpret numbers whose meaning neither the user nor a heading declares."""
    doubt = caption.doubt
    if doubt == "percent" and kind != "continuous" and sums.sum_to(100):
        return sums.percent()
    is_evident = sums.is_generator or (doubt != "pairs" and sums.worst(1) <= LIMIT)
    if doubt and not is_evident and (not kind or doubt == "times"):
        raise _doubtful(caption)
    if kind == "discrete" or (doubt == "probabilities" and not (kind or sums.is_generator)):
        return sums.probabilities()
    return sums.rates() if kind or sums.is_generator else _by_sums(sums)


def _doubtful(caption: Caption) -> InputError:
    if caption.doubt == "pairs":
        return InputError(
            f"matrix: it has no column of values; give {option('values', 'counts')} if each row "
            f"is a step that was seen, or {option('values', 'rates')} if each has the rate 1"
        )
    if caption.doubt == "unknown":
        return InputError(
            f"matrix: the column {caption.heading!r} does not say what its numbers are; give "
            f"{option('values', 'rates')}, or probabilities, counts, percent or times, with "
            f"{option('column', caption.heading)}{_or_once(caption)}"
        )
    doubt = str(caption.doubt)
    return InputError(
        f"matrix: {caption.heading[:60]!r} suggests that the numbers are not rates; "
        + _choice(doubt, "rates")
    )


def _by_sums(sums: RowSums) -> Interpreted:
    """Interpret a nonnegative matrix by its row sums alone: probabilities if they are 1, else
    rates.
    """
    source = sums.source
    worst = sums.worst(1)
    moves = sums.any(sums.leaving > 0)
    if (sums.any(sums.diagonal > 0) and not source.has_loops) or (
        source.caption and sums.has_loops
    ):
        return sums.probabilities()
    if worst > LIMIT or not moves:
        if moves and sums.columns_sum_to(1):
            raise sums.wrong_sum(sums.off_by(1) > LIMIT, 1)
        question = ""
        if source.caption and sums.sum_to(100):
            choice = _choice("percent", "rates")
            question = f"its rows sum to 100, and here it matters why; {choice}"
        return replace(sums.rates(), question=question)
    if worst <= NOTICED or sums.has_loops:
        return replace(sums.probabilities(), is_doubtful=not sums.has_loops)
    note = (
        f"the rows sum to within {worst:.0e} of 1, and were taken as rates; "
        f"for rounded probabilities give {option('chain', 'discrete')}"
    )
    return replace(sums.rates(), notes=[note], is_doubtful=True)


def _remarks(sums: RowSums, caption: Caption, values: str | None, kind: str) -> list[str]:
    """Notes on what the file says that was overruled or left unused."""
    notes = []
    taken = values or _USUAL[kind]
    column = f"the column {caption.heading!r}"
    if caption.heading and caption.values not in (None, taken):
        notes.append(f"{column} was taken as {_SPOKEN.get(taken, taken)}")
    elif sums.source.kind not in (None, kind):
        notes.append(f"the file's time is {sums.source.kind}, and was taken as {kind}")
    elif caption.heading and not values and (caption.doubt == "unknown" or not caption.doubt):
        notes.append(
            f"{column} was taken as {taken}; {option('values', metavar='KIND')} says otherwise"
        )
    if caption.values == taken == "rates" and sums.has_loops and sums.sum_to(1):
        notes.append(
            f"{column} sums to 1 in each state, self-loops included; for a chain that moves in "
            f"steps give {option('values', 'probabilities')}"
        )
    if caption.rowless:
        notes.append(f"{listing(caption.rowless)} has no row, so it is never left and absorbs")
    return notes
