"""Assemble the rate matrix of a model on a finite set of states, each rank its own rows.

A transition that leaves the set is an exit. It is recorded, and either left out of the matrix or
redirected into the set by one of the rules of `rows.py`.
"""

from dataclasses import dataclass

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import (
    Array,
    Floats,
    Ints,
    Mask,
)
from sparsenet.core.options import option
from sparsenet.core.parallel import memory, threads
from sparsenet.core.sparse.rows import RowBlock, check_entries, close_up, ranked
from sparsenet.generators.model import Model, State
from sparsenet.generators.states import rows
from sparsenet.generators.states.exactness import require_exact_events
from sparsenet.generators.states.lattice import Listing, StateSet
from sparsenet.generators.states.moves import (
    Moves,
    refuse_fault,
    tabulate,
    with_native_code,
)
from sparsenet.generators.states.rows import BLOCKING, INWARD, RESTARTING

__all__ = ["BLOCKING", "INWARD", "RESTARTING", "Exits", "TruncatedChain", "assemble"]

# With many queues most transitions are exits, and the estimate of the error keeps this many copies
# of the lengths that they lead to.
_EXIT_COPIES = 6
_CHECK_EXITS_FROM = 2**28  # bytes of exits, above which we check that they fit in memory
_COUNT_ENABLED_FROM = 2**28  # moves, above which room is reserved only for the enabled ones
_BYTES_PER_TRANSITION = 40.0  # for the matrix, its transpose and a submatrix


@dataclass(frozen=True, eq=False)
class Exits:
    """The transitions from this rank's states that leave the set.

    source:  the local state that is left.
    lengths, environment: the state that it leads to in the model.
    landing: the key of the state that it leads to instead, which may be its source.
    """

    source: Ints
    rate: Floats
    lengths: Ints
    environment: Ints
    landing: Ints

    @property
    def targets(self) -> tuple[Ints, Ints]:
        return self.lengths, self.environment


@dataclass(eq=False, kw_only=True)
class TruncatedChain(FiniteChain):
    """A model's chain on a finite set of its `states`.

    exits:      the model's transitions that leave the set. If the boundary is absorbing they are
                the chain's `leak`; otherwise `matrix` has them redirected into the set.
    most_moves: the most transitions that a state can have in the model.
    """

    states: StateSet
    exits: Exits
    most_moves: int

    @property
    def is_closed(self) -> bool:
        """Whether no transition leaves the set. Collective."""
        return not self.states.comm.max(len(self.exits.rate))

    @property
    def farthest(self) -> Ints:
        """The greatest length of each queue that an exit leads to. Collective."""
        return self.states.comm.max(self.exits.lengths.max(axis=0, initial=0))

    def restrict(self, keep: Mask) -> "TruncatedChain":
        """The chain on a closed subset of its states. Collective."""
        is_kept = keep[self.exits.source]
        source, *rest = (part[is_kept] for part in vars(self.exits).values())
        inner = self.within(keep)
        return TruncatedChain(
            inner.rates,
            inner.loops,
            inner.leak,
            inner.repeats,
            states=self.states.subset(keep),
            exits=Exits((keep.cumsum() - 1)[source], *rest),
            most_moves=self.most_moves,
        )


def assemble(
    model: Model,
    states: StateSet,
    anchor: State | None,
    absorbing: bool = False,
    *,
    rule: int = INWARD,
    is_strict: bool = True,
    only: Mask | None = None,
) -> TruncatedChain:
    """The chain of `model` on `states`, of which this rank builds its own rows. Collective.

    An exit is redirected towards the `anchor` by the `rule`. With no anchor the set is a box, and
    customers past its caps are dropped. If the boundary is `absorbing`, exits become the chain's
    leak instead.

    A negative or undefined rate raises InputError if `is_strict`. Otherwise the transition is left
    out, which suits a set that may hold unreachable states. With `only`, the rows of the other
    local states are left empty. If the model `keeps_self_loops` they are recorded, and a state in
    which nothing can happen gets a loop of 1, as in PRISM.
    """
    comm = states.comm
    keys = states.keys
    offsets = states.offsets
    only = np.ones(len(keys), bool) if only is None else only
    moves, _code = with_native_code(tabulate(model, states.lattice), int(only.sum()))
    packed_anchor = _packed_anchor(anchor, rule, states)
    known, ghosts, below = _with_neighbours(moves, states, packed_anchor, only)
    runs = threads.shares(comm, len(keys))
    starts = _row_starts(model, moves, states, only, runs)
    loops = np.zeros(len(keys) if model.keeps_self_loops else 0)
    # NumPy asks for huge pages, which kernels do not; pages never written cost nothing.
    indptr = np.zeros(len(keys) + 1, np.uint32)
    columns = np.empty(starts[-1], np.uint32)
    values = np.empty(starts[-1])

    def fill(k: int) -> tuple[Array, Ints]:
        run = runs[k]
        own = moves.for_thread()
        csr = (indptr[1:][run], columns[starts[k] :], values[starts[k] :], loops[run])
        exits = np.empty((starts[k + 1] - starts[k], 3), np.uint32)
        # Neighbouring states find a move's target the same distance away, so most guesses hit.
        distance = np.zeros(len(own.event), np.int64)
        first = below + run.start
        count = rows.fill(
            own, known, first, only[run], packed_anchor, absorbing, distance, csr, exits
        )
        return exits[:count].astype(np.int64), own.fault

    exits, faults = zip(*threads.each(len(runs), fill), strict=True)
    if model.has_formulas and is_strict:
        require_exact_events(model, states, only)
        for faults_of_rank in comm.allgather(faults):
            for fault in faults_of_rank:
                refuse_fault(model, fault)
    close_up(indptr[1:], runs, starts, columns, values)
    columns = columns[: indptr[-1]]
    values = values[: indptr[-1]]
    if below:
        rows.own_columns_first(columns, below, len(keys))
    _check_exits_fit(model, states, sum(map(len, exits)))
    source, move, landing = np.concatenate(exits).T
    rate = np.empty(len(move))
    lengths = np.empty((len(move), len(model.queues)), np.int64)
    rows.follow(moves, known[source], move.copy(), rate, lengths)
    source -= below
    return TruncatedChain(
        RowBlock(comm, offsets, indptr, columns, values, ghosts),
        loops=loops if model.is_discrete else None,
        leak=np.bincount(source, rate, len(keys)).astype(float) if absorbing else None,
        repeats=loops if model.keeps_self_loops and not model.is_discrete else None,
        states=states,
        exits=Exits(source, rate, lengths, moves.environment[move], known[landing]),
        most_moves=len(moves.rate) if model.has_choices else int(np.diff(moves.start).max()),
    )


def _packed_anchor(anchor: State | None, rule: int, states: StateSet) -> Ints:
    """The anchor and the rule as the one array that the kernels of `rows.py` read."""
    if anchor is None:
        return np.array([], np.int64)
    packed = np.array([*anchor.lengths, anchor.environment, rule], np.int64)
    if isinstance(states.lattice, Listing):
        packed[-2] = states.lattice.encode(packed[:-2], 0)[0]
    return packed


def _check_exits_fit(model: Model, states: StateSet, local_exits: int) -> None:
    count = states.comm.sum(local_exits)
    needed = _EXIT_COPIES * 8.0 * len(model.queues) * count
    if needed > _CHECK_EXITS_FROM:
        what = f"{states.size:,} states have {count:,} transitions that leave them"
        memory.require(states.comm, needed, what, f"Use a larger {option('tol')}, or fewer queues")


def _row_starts(
    model: Model, moves: Moves, states: StateSet, only: Mask, runs: list[slice]
) -> Ints:
    """The first entry reserved for each thread's run of rows, and then the total. Collective.

    Usually every move of every state gets room. With narrow guards few moves are enabled in any
    state, so if that room would be large, the enabled moves are counted first.
    """
    keys = states.keys
    comm = states.comm
    counts = [rows.count_moves(moves.start, keys[run], only[run]) for run in runs]
    if model.has_narrow_guards and (
        model.has_choices or comm.max(sum(counts)) > _COUNT_ENABLED_FROM
    ):

        def count(k: int) -> int:
            return rows.count_enabled(moves.for_thread(), keys[runs[k]], only[runs[k]])

        counts = threads.each(len(runs), count)
        total = comm.sum(sum(counts))
        what = f"{states.size:,} states have {total:,} transitions"
        memory.require(comm, _BYTES_PER_TRANSITION * total, what, "Use more ranks on more machines")
    check_entries(comm, sum(counts))
    return np.cumsum([0, *counts])


def _with_neighbours(
    moves: Moves, states: StateSet, anchor: Ints, only: Mask
) -> tuple[Ints, Ints, int]:
    """Add to the local keys those of the other ranks' states that they lead to. Collective.

    Returns all these keys in order, the global numbers of the other ranks' states, and how many of
    those come before the local ones.
    """
    keys = states.keys
    if states.comm.size == 1:
        return keys, keys[:0], 0
    found = np.empty(len(keys) + 1, np.int64)
    count = rows.foreign_keys(moves, keys, only, anchor, found)
    if count > len(found):
        found = np.empty(count, np.int64)
        rows.foreign_keys(moves, keys, only, anchor, found)
    wanted = ranked(found[:count])[0]
    if len(anchor) and len(keys):
        anchor_keys = states.lattice.encode(anchor[:-2], np.arange(states.lattice.environments))
        is_foreign = (anchor_keys < keys[0]) | (anchor_keys > keys[-1])
        wanted = ranked(np.append(wanted, anchor_keys[is_foreign]))[0]
    numbers = states.locate(wanted)
    wanted = wanted[numbers >= 0]
    numbers = numbers[numbers >= 0]
    below = int(np.searchsorted(numbers, states.offsets[states.comm.rank]))
    return np.concatenate([wanted[:below], keys, wanted[below:]]), numbers, below
