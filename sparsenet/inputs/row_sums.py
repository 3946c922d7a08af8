"""The row sums of a matrix, and the chain that they give under each meaning of its numbers."""

from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.chain import KINDS, NOTICED, ROUNDED, Chain
from sparsenet.core.errors import InputError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Mask
from sparsenet.core.names import listing
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler

# The relative error allowed in a row sum. The margin admits 0.998 even in single precision.
LIMIT = ROUNDED * (1 + 1e-4)
_COARSE = 10 * LIMIT  # the same, for shares that were rounded to two digits


@dataclass(eq=False)
class Interpreted:
    """The chain that a matrix stands for.

    notes:        warnings that arose in reading it so.
    is_doubtful:  whether the matrix would also do for a chain in the other kind of time.
    rounded_rows: the number of rows whose entries were rounded in the conversion.
    question:     what the user must settle before a time can be given, if anything.
    values:       what the numbers were declared to be, if they were.
    """

    chain: FiniteChain
    notes: list[str]
    is_doubtful: bool = False
    rounded_rows: int = 0
    question: str = ""
    values: str | None = None

    @property
    def is_discrete(self) -> bool:
        return self.chain.is_discrete

    @property
    def kind(self) -> str:
        return KINDS[self.is_discrete]


class RowSums:
    """The row sums of a matrix, with a method for each meaning of its numbers.

    `rates`, `probabilities`, `percent`, `counts` and `times` each give the chain under that
    meaning, or raise an InputError if the sums rule it out. Every method is collective.
    """

    def __init__(self, source: Chain, entries: Metzler, is_declared: bool) -> None:
        """`is_declared` says that the user or a heading has declared what the numbers are."""
        self.source = source
        self.off = entries.off
        self.comm = entries.comm
        self.diagonal = entries.diagonal
        self.leaving = entries.off.row_sums()
        if self.any(self.leaving > 1e300):
            raise InputError("matrix: a row's sum is past 1e300; use a smaller unit of time")
        self.total = self.leaving + self.diagonal
        self.is_declared = is_declared
        self.is_generator = self.any(self.diagonal < 0)
        # An absorbing state has a loop in either kind of time.
        self.has_loops = self.any((self.diagonal > 0) & (self.leaving > 0))
        self.may_be_empty = source.has_loops or is_declared
        self.may_be_empty |= bool(source.caption and self.has_loops)

    def any(self, mask: Mask) -> bool:
        return bool(self.comm.max(int(mask.any())))

    def off_by(self, whole: float) -> Floats:
        """Each row sum's relative distance from `whole`; 0 for an empty row, where that
        is allowed."""
        return np.abs(self.total / whole - 1) * ((self.total > 0) | (not self.may_be_empty))

    def worst(self, whole: float) -> float:
        return self.comm.max(float(self.off_by(whole).max(initial=0)))

    def sum_to(self, whole: float) -> bool:
        """Whether the rows sum to `whole`, at least as nearly as shares with two digits do."""
        return not self.is_generator and self.any(self.total > 0) and self.worst(whole) <= _COARSE

    def are_multiples(self, unit: float) -> bool:
        """Whether every entry is a whole multiple of `unit`."""
        parts = np.append(self.off.values, self.diagonal) / unit
        return not self.any(np.abs(parts - np.round(parts)) > 1e-9 * np.abs(parts))

    def columns_sum_to(self, whole: float) -> bool:
        entering = self.off.multiply_left(np.ones(len(self.diagonal)))
        size = np.maximum(entering, np.abs(self.diagonal)) if whole == 0 else whole
        return not self.any(np.abs(entering + self.diagonal - whole) > LIMIT * size)

    def rates(self, scale: float = 1.0) -> Interpreted:
        """The numbers times `scale` are rates. A negative diagonal must balance its row."""
        off = self.off
        rounded = 0
        if scale != 1:
            off = replace(off, values=off.values * scale)
            rounded = off.size
        if not self.is_generator:
            repeats = self.diagonal * scale if self.any(self.diagonal > 0) else None
            return Interpreted(FiniteChain(off, repeats=repeats), [], rounded_rows=rounded)
        size = np.maximum(self.leaving, np.abs(self.diagonal)) + 1e-300
        notes = self._mended(np.abs(self.total) / size, 0)
        return Interpreted(FiniteChain(off), notes, rounded_rows=rounded)

    def probabilities(self) -> Interpreted:
        self._refuse_generator()
        return self._shares(self._mended(self.off_by(1), 1))

    def percent(self) -> Interpreted:
        """Each row sums to 100, within the rounding of its digits; or to 1, if `90%` was read as
        0.9.
        """
        self._refuse_generator()
        whole = 100 if self.any(self.total > 2) else 1
        unit = next((u for u in (0.01, 0.001) if self.are_multiples(u * whole)), 0.0)
        terms = np.diff(self.off.indptr) + (self.diagonal > 0)
        allowed = np.clip(terms * unit / 2 * (1 - 1e-6), LIMIT, _COARSE)
        return self._shares(self._mended(self.off_by(whole), whole, allowed))

    def counts(self) -> Interpreted:
        self._refuse_generator()
        return self._shares([])

    def times(self) -> Interpreted:
        """Each number is the mean of an exponential time, and the times of a state compete."""
        if self.any(self.diagonal != 0):
            name = self.name(self.comm.argmax(self.diagonal != 0))
            raise InputError(f"matrix: row {name} has a mean time to itself; remove it")
        if self.any(self.off.values < 1e-300):
            raise InputError("matrix: a mean time is below 1e-300; use a smaller unit of time")
        off = replace(self.off, values=1 / self.off.values)
        return Interpreted(FiniteChain(off), [], rounded_rows=off.size)

    def _refuse_generator(self) -> None:
        if self.is_generator:
            remedy = (
                option("values", "rates") if self.is_declared else option("chain", "continuous")
            )
            raise InputError(
                f"matrix: row {self.name(self.comm.argmax(-self.diagonal))} has a negative "
                f"diagonal, which no probability is; for a generator give {remedy}"
            )

    def _shares(self, notes: list[str]) -> Interpreted:
        """The chain in discrete time that comes of dividing each row by its sum."""
        total = self.total + (self.total == 0)
        values = self.off.values / np.repeat(total, np.diff(self.off.indptr))
        loops = np.where(self.leaving > 0, self.diagonal / total, 1.0)
        rounded = self.comm.sum(int((total != 1).sum()))
        notes = notes + self._empty_rows()
        return Interpreted(
            FiniteChain(replace(self.off, values=values), loops), notes, False, rounded
        )

    def _empty_rows(self) -> list[str]:
        if self.source.has_loops:  # its format has no other way to write an absorbing state
            return []
        rows = self.comm.concatenate(self.off.numbers[self.total == 0][:20])
        names = [self.source.name(row) for row in rows]
        if not names:
            return []
        return [f"the row {listing(names)} has only zeros, so that state absorbs"]

    def _mended(self, off_by: Floats, whole: int, allowed: Floats | float = LIMIT) -> list[str]:
        """Refuse row sums that are off by more than `allowed`, and note those that are noticeably
        off.
        """
        if self.any(off_by > allowed):
            raise self.wrong_sum(off_by > allowed, whole)
        worst = self.comm.max(float(off_by.max(initial=0)))
        if worst <= NOTICED:
            return []
        return [f"row sums were off by up to {worst:.0e}, and were mended"]

    def wrong_sum(self, is_wrong: Mask, whole: int) -> InputError:
        row = self.comm.argmax(is_wrong)
        total = self.comm.sum(float(self.total[self.off.numbers == row].sum()))
        remedy = self._remedy(whole)
        if whole and option("values", "counts") not in remedy and self._several_fall_short():
            remedy += (
                f". If a column was left out, {option('values', 'counts')} divides each row by "
                "its sum"
            )
        return InputError(
            f"matrix: row {self.name(row)} sums to {total:.6g}, not {whole}; {remedy}"
        )

    def _several_fall_short(self) -> bool:
        """Whether several rows with self-loops sum to less than 1, or else to less than 100."""
        whole = 100 if self.any(self.total > 2) else 1
        is_short = (self.diagonal > 0) & (self.total < whole * (1 - LIMIT))
        return self.comm.sum(int(is_short.sum())) > 1

    def _remedy(self, whole: int) -> str:
        """The likeliest cure for rows that do not sum to `whole`, for a message."""
        caption = self.source.caption
        if not (caption and caption.by_columns) and self.columns_sum_to(whole):
            remedy = f"the columns sum to {whole}, so give {option('transpose', True)}"
            may_be_rates = whole and not (self.has_loops or self.is_declared)
            return f"{remedy}, or for rates {option('values', 'rates')}" if may_be_rates else remedy
        if not whole:
            return "correct that row"
        if whole == 1 and self.sum_to(100):
            return f"for percentages give {option('values', 'percent')}"
        if whole == 1 and self.columns_sum_to(100):
            both = f"{option('values', 'percent')} and {option('transpose', True)}"
            return f"the columns sum to 100, so give {both}"
        counts = option("values", "counts")
        if self.sum_to(whole):
            return (
                f"correct that row, or if it is only rounded, give {counts} to divide by the sums"
            )
        if self.is_declared:
            if self.has_loops or self.any(self.total > whole * (1 + LIMIT)):
                return "correct that row"
            return "correct that row, or add each state's chance of staying"
        rates = option("values", "rates") if caption else option("chain", "continuous")
        if self.are_multiples(1):
            return f"for counts give {counts}, or for rates with self-loops {rates}"
        return f"correct that row or, for rates with self-loops, give {rates}"

    def name(self, row: int) -> str:
        return f"{row} ({self.source.name(row)!r})" if self.source.names else str(row)
