"""Cycles on a stencil: the multiplicative cycle of `multilevel`, and its derivative.

Cells of the lattice take the place of aggregates. A coarse level holds the flux between its cells
at the last lumping, and its unknowns are the ratios by which to scale them.

A level is visited twice, as in a W-cycle, but no way down takes more than `doublings` of the second
visits. So the visits to a small level grow as a power of its depth, and not exponentially.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.kernels.lanes import LANES, aligned
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.core.sparse.stencils.rows import StencilRows
from sparsenet.core.sparse.stencils.stencil import Stencil
from sparsenet.solvers.balance import FLOOR, Balance
from sparsenet.solvers.multilevel.cycle import CoarsestLevel, CycleOptions, visits_after
from sparsenet.solvers.stencil import kernels
from sparsenet.solvers.stencil.coarsening import coarsen, halvings
from sparsenet.solvers.stencil.softening import Faces, Seam, soften

_NONE = np.empty(0)  # stands for no right side, or no masses
_DIRECT_BELOW = 100  # a level with no more cells is solved by elimination
_DOUBLINGS = 2  # the most second visits on any way down the levels
# Cells, under which a level is smoothed more. They are too wide to follow a flow that circles, so
# its corrections may swing.
_SMALL = 3000


class StencilLevel:
    """One level, with `size` states on all ranks. Every method is collective.

    mass:   the probability of each state when its unknown is 1; empty on the finest level, whose
            unknowns are the probabilities.
    floor:  is added to every inflow, so that no unknown falls to 0.
    halves: the ranges of blocks between which a sweep exchanges ghosts.
    """

    def __init__(self, stencil: Stencil, size: int, mass: Floats, floor: float) -> None:
        self.stencil = stencil
        self.size = size
        self.mass = mass
        self.floor = floor
        self.arrays = (*stencil.entries, *stencil.exit)
        self.weights = aligned(len(mass) // LANES, np.float32)  # those of the last lumping
        first = stencil.lines.first
        cuts = [1, int(first[-1])]
        if stencil.comm.size > 1:
            cuts.insert(1, int(first[np.searchsorted(first, first[-1] / 2)]))
        self.halves = list(pairwise(cuts))
        self.coarse: CoarseCells | None = None
        self.shrink = 1.0
        self.is_stale = True

    def forget(self) -> None:
        """Have every level choose its axes again."""
        self.is_stale = True
        if self.coarse and isinstance(self.coarse.level, StencilLevel):
            self.coarse.level.forget()

    def smooth(self, x: Floats, right: Floats, *backward: bool) -> None:
        """One Gauss-Seidel sweep for each of the flags, which say if it runs `backward`. They must
        alternate.

        A rank's first states border on the last of the rank before, so with an exchange half-way no
        two neighbours change unknown to each other. If they did, they would trade their errors back
        and forth.
        """
        for count, is_backward in enumerate(backward):
            for part, blocks in enumerate(self.halves[:: -1 if is_backward else 1]):
                if part or not count:
                    self.stencil.update(x)
                kernels.sweep(*self.arrays, x, right, self.floor, is_backward, *blocks)

    def cycle(self, x: Floats, options: CycleOptions, doublings: int) -> None:
        """Improve x by one multiplicative cycle: smooth, correct and smooth."""
        is_small = self.size < _SMALL
        before = (False, True) if is_small else (False,)
        after = (False, True) if is_small else (True,)
        self.smooth(x, _NONE, *before)
        self.weights[:] = x
        self.correct(x, options, doublings)
        self.smooth(x, _NONE, *after)

    def correct(self, x: Floats, options: CycleOptions, doublings: int) -> None:
        """Scale each cell of x to its mass in a rough solution of the lumped chain."""
        self.stencil.update(x)
        if self.is_stale:
            chosen = halvings(self.stencil, x, self.mass)
            if not (self.coarse and np.array_equal(chosen, self.coarse.halvings)):
                self.coarse = None  # to make room
                self.coarse = CoarseCells(self, chosen)
            self.is_stale = False
        assert self.coarse
        kernels.rescale(x, *self.coarse.parents, self.coarse.ratios(self, x, options, doublings))

    def visit(self, right: Floats, change: Floats, is_zero: bool, doublings: int) -> None:
        """One linear cycle on (exit - inflow) change = right, where `change` is relative. It counts
        as 0 at first if `is_zero`."""
        coarse = self.coarse
        assert coarse
        if is_zero:
            kernels.lump(right, _NONE, *coarse.parents, coarse.right)
        else:
            self.lump_residual(change, right)
        kernels.prolong(
            change, not is_zero, self.weights, *coarse.parents, coarse.changes(doublings)
        )
        self.smooth(change, right, False, True)

    def lump_residual(self, x: Floats, right: Floats) -> None:
        """Make right - (exit - inflow) x, summed by cells, the right side of the coarse level."""
        assert self.coarse
        self.stencil.update(x)
        kernels.lump_residual(*self.arrays, x, right, *self.coarse.parents, self.coarse.right)


class CoarsestStencil:
    """The last level, solved exactly. Its fluxes are turned into a small stored matrix of rates."""

    def __init__(self, stencil: Stencil, mass: Floats) -> None:
        self.stencil = stencil
        self.mass = mass
        self.position = np.flatnonzero(stencil.is_state)
        start, source, _, table = stencil.entries
        used = np.flatnonzero(table > 0)
        rows = LANES * (np.searchsorted(start, used // LANES, "right") - 1) + used % LANES
        order = np.argsort(rows, kind="stable")
        self.used = used[order]
        self.sources = source[self.used // LANES] + self.used % LANES
        indptr = np.searchsorted(rows[order], np.append(self.position, len(mass)))
        columns = np.searchsorted(self.position, self.sources)
        self.exact = CoarsestLevel(RowBlock.from_global(SERIAL, indptr, columns, table[used]))

    def cycle(self, x: Floats, options: CycleOptions, doublings: int) -> None:
        self.exact.inflow.values[:] = (
            self.stencil.entries.table[self.used] / self.mass[self.sources]
        )
        self.weights = self.mass[self.position]
        law = self.weights.copy()
        self.exact.cycle(law, options)
        x[self.position] = law / self.weights

    def visit(self, right: Floats, change: Floats, is_zero: bool, doublings: int) -> None:
        change[self.position] = self.exact.inverse() @ right[self.position] / self.weights


class CoarseCells:
    """The cells of a level, and the corrections that they give. Every method is collective.

    `stencil` has this rank's cells. `level` works on `whole`, which is the same, unless it is so
    small that it `is_gathered` on every rank.
    """

    def __init__(self, fine: StencilLevel, chosen: Ints) -> None:
        self.halvings = chosen
        self.terms = coarsen(fine.stencil, chosen)
        self.parents = (self.terms.parent[: fine.stencil.lines.blocks], self.terms.half)
        stencil = self.terms.coarse
        self.stencil = stencil
        size = stencil.comm.sum(int(stencil.is_state.sum()))
        comm = stencil.comm
        self.mass = stencil.zeros()
        self.x = stencil.zeros()
        self.right = stencil.zeros()
        # Cells lie within ranks, so each rank keeps one at least.
        self.is_gathered = comm is not SERIAL and size < max(GATHER_BELOW, 8 * comm.size)
        if self.is_gathered:
            self.first = comm.offsets(stencil.owned)[comm.rank]
            stencil = stencil.gather()
        mass = stencil.zeros() if self.is_gathered else self.mass
        # The coarsest level is made later, as it needs the flux of a first lumping.
        self.level: StencilLevel | CoarsestStencil | None = None
        self.whole = stencil
        self.whole_mass = mass
        self.visits = 1
        if size > _DIRECT_BELOW or stencil.comm is not SERIAL:
            self.level = StencilLevel(stencil, size, mass, fine.floor)
            self.visits, self.level.shrink = visits_after(fine.shrink * fine.size / size)
        blocks = self.terms.parent[fine.stencil.lines.first[:-1]] // (LANES << self.terms.half)
        self.faces = Faces.of(fine.stencil.lines, self.stencil, chosen, blocks)
        self.seam = Seam.of(self.stencil, self.faces) if comm.size > 1 else None

    def ratios(
        self, fine: StencilLevel, x: Floats, options: CycleOptions, doublings: int
    ) -> Floats:
        """Lump the fine level with the weights x, and solve roughly. Returns the factor by which to
        scale each cell; together they keep the total mass."""
        own = self.stencil
        terms = self.terms
        lumping = (terms.first, terms.entry, terms.lanes, terms.half)
        sums = (own.entries.source, own.entries.table, own.exit.table)
        _, source, row, table = fine.stencil.entries
        kernels.lump_flux(source, row, table, x, *lumping, *sums)
        own.accumulate(own.exit.table)
        if options.softens:
            start, source, _, table = own.entries
            soften(start, source, table, own.exit.table, *self.faces)
            if self.seam:
                self.seam.soften(own, self.right)
        kernels.lump(x, fine.mass, *self.parents, self.mass)
        if self.is_gathered:
            self.whole.entries.table[:] = own.comm.concatenate(own.entries.table)
            self.whole.exit.table[:] = self._gathered(own.exit.table)
            self.whole_mass[:] = self._gathered(self.mass)
        self.level = self.level or CoarsestStencil(self.whole, self.whole_mass)
        level = self.level

        def solve(ratio: Floats) -> None:
            kernels.fill(ratio, 1.0)
            for left in self._visits(doublings):
                level.cycle(ratio, options, left)
            sums = np.array(kernels.masses(self.whole_mass, ratio, self.whole.owned))
            before, after = self.whole.comm.sum(sums)
            ratio *= before / after

        return self._run(solve)

    def changes(self, doublings: int) -> Floats:
        """Approximately the relative change of each cell that mends the imbalance in `right`."""
        level = self.level
        assert level
        right = self._gathered(self.right) if self.is_gathered else self.right

        def solve(change: Floats) -> None:
            for visit, left in enumerate(self._visits(doublings)):
                level.visit(right, change, visit == 0, left)

        return self._run(solve)

    def _visits(self, doublings: int) -> tuple[int, ...]:
        """For each visit to the level, the second visits that are left to the levels below."""
        return (doublings, doublings - 1) if self.visits == 2 and doublings else (doublings,)

    def _gathered(self, x: Floats) -> Floats:
        return np.append(self.stencil.comm.concatenate(x[: self.stencil.owned]), np.zeros(LANES))

    def _run(self, solve: Callable[[Floats], None]) -> Floats:
        """Have `solve` fill a vector of the whole level, and return this rank's part of it."""
        if not self.is_gathered:
            solve(self.x)
            return self.x

        def once() -> Floats:
            x = self.whole.zeros()
            solve(x)
            return x

        owned = self.stencil.owned
        self.x[:owned] = self.stencil.comm.once(once)[self.first : self.first + owned]
        return self.x


class Cells:
    """The `Hierarchy` of a stencil's balance equations. If the cycles stall on the softened coarse
    chains, they go on with the chains as lumped."""

    strategies: tuple[tuple[CycleOptions, int], ...] = (
        (CycleOptions(0.0, False, np.inf, softens=True), 6),
        (CycleOptions(0.0, False, np.inf, softens=False), 6),
    )
    is_lean = True

    def __init__(self, balance: Balance) -> None:
        rows = balance.inflow
        assert isinstance(rows, StencilRows)
        self.rows = rows
        stencil = rows.stencil
        self.steps = 1
        rates = stencil.exit.table
        self.owned = stencil.owned
        slowest = rows.comm.min(float(rates.min(initial=np.inf, where=rates > 0)))
        self.top = StencilLevel(stencil, rows.size, _NONE, FLOOR * slowest)

    def vector_of(self, x: Floats) -> Floats:
        return self.rows.lanes_of(x)

    def states_of(self, vector: Floats) -> Floats:
        x = self.rows.states_of(vector)
        return np.maximum(x, FLOOR, out=x)

    def cycle(self, x: Floats, options: CycleOptions, spare: Callable[[], Floats]) -> None:
        if self.top.coarse is None:
            self._smooth(x)  # for the weights that choose the axes
        self.top.correct(x, options, _DOUBLINGS)
        self._smooth(x)

    def cycle_linearly(self, x: Floats, spare: Callable[[], Floats]) -> float:
        coarse = self.top.coarse
        assert coarse
        self.top.lump_residual(x, _NONE)
        ratio = coarse.changes(_DOUBLINGS)
        moved = kernels.to_ratios(ratio, coarse.mass, coarse.stencil.owned)
        kernels.rescale(x, *coarse.parents, ratio)
        self._smooth(x)
        return moved

    def _smooth(self, x: Floats) -> None:
        for _ in range(self.steps):
            self.top.smooth(x, _NONE, False, True, False, True)

    def forget(self, below: int) -> None:
        if below > self.top.size:
            self.top.coarse = None
        self.top.forget()

    def has_new_valley(self, x: Callable[[], Floats]) -> bool:
        return False
