"""A model's events as flat arrays, and the compiled steps that read them.

A move is one event in one environment state. Every kernel that walks the chain goes through
`enter`, `move_rate` and `jump`, so that the meaning of an event is written once.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsenet.core.errors import InputError, TooManyStatesError
from sparsenet.core.kernels.compiled import Array, Floats, Index, Ints, Mask, inline, signed
from sparsenet.core.options import option
from sparsenet.generators.event import Load
from sparsenet.generators.expressions.formulas import is_tabulated
from sparsenet.generators.expressions.native import call, compiled
from sparsenet.generators.expressions.program import MAX_TABLE, Program, run
from sparsenet.generators.model import Model
from sparsenet.generators.states.joints import (
    MOST_MOVES,
    Joints,
    choose,
    combine,
    has_joints,
    joints_of,
    most_moves,
    registers_of,
)
from sparsenet.generators.states.lattice import Lattice, Listing
from sparsenet.generators.states.packing import Packed, is_listed, packed, read_row, row_of

UNLIMITED = 2**62  # the capacity of a queue that has none
_COMPILED_FROM = 50_000  # states, on which running the formulas takes longer than compiling them


class Moves(NamedTuple):
    """The moves of environment state k are `start[k]:start[k + 1]`, sorted by `offset`.

    The fixed moves, which have an `event`, come first; after them there is room for those of the
    `joints`. The rate of move m is `rate[m] * loads[load[m]]`, where `loads` holds the value in the
    current state of each `Load`, and then the registers of the formulas.
    """

    start: Index
    # For each move
    event: Index
    rate: Floats
    load: Index
    environment: Ints
    offset: Ints  # the change of key, if the move is plain
    plain: Mask  # a pure shift that cannot take a queue below 0, or a joint move that must fit
    # For each event
    shift: Ints
    matrix_of: Ints  # -1 for the identity
    matrices: Ints
    assigned: Ints  # events x queues: the register of the new length, or -1
    # For each load; number 0 is the constant 1
    load_queue: Index
    load_start: Ints
    load_table: Floats
    load_slope: Floats
    # For each queue
    strides: Ints
    caps: Ints  # the lattice's limit
    capacity: Ints  # the model's own limit
    roomy: Ints  # up to this length, no plain move meets either limit
    # The formulas, whose registers follow the loads
    code: Index
    tables: Floats
    fault: Ints  # the lengths at which a rate was invalid, and then its event's number, or 0
    native: int  # the address of `code` compiled to machine code, or 0
    # None if neither is needed, which spares most of the time that a kernel takes to compile
    joints: Joints | None
    listing: Packed | None  # it has no fields unless the lattice is a listing
    # Scratch space for the current state
    lengths: Ints
    target: Ints
    loads: Floats

    def load_at(self, load: int | Ints, lengths: Ints) -> Floats:
        """The value of a load, or of each in a column of loads, at these lengths of its queue."""
        at = self.load_start[load] + lengths
        beyond = np.maximum(at - self.load_start[load + 1] + 1, 0)
        return self.load_table[at - beyond] + self.load_slope[load] * beyond

    def for_thread(self) -> "Moves":
        """A copy for one thread, with scratch space on cache lines of its own."""

        def own(scratch: Array) -> Array:
            return np.pad(scratch, 16)[16:-16]

        names = ["fault", "lengths", "target", "loads"]
        copies: dict[str, Any] = {name: own(getattr(self, name)) for name in names}
        if self.joints and self.listing:
            copies["joints"] = Joints(*(table.copy() for table in self.joints))
            copies["listing"] = self.listing._replace(row=own(self.listing.row))
        if self.joints and len(self.joints.events):
            fixed = len(self.event)
            room = len(self.rate) - len(self.event)
            copies["start"] = own(self.start)
            copies["rate"] = _extended(self.rate[:fixed], room)
            copies["offset"] = _extended(self.offset[:fixed], room)
        return self._replace(**copies)


def tabulate(model: Model, lattice: Lattice, *, is_unbounded: bool = False) -> Moves:
    """The moves of `model`, with keys in `lattice`; lengths may pass it if `is_unbounded`."""
    events = model.events
    queues = len(model.queues)
    constant = Load(0, (1.0,), 0.0)
    loads = list(dict.fromkeys([constant, *(e.load for e in events if e.load)]))
    shift = np.array([e.vector(queues) for e in events], dtype=np.int64).reshape(-1, queues)
    matrices = [e.matrix(queues) for e in events if e.move]
    has_matrix = np.array([bool(e.move) for e in events], bool)
    steps = environment_steps(model)
    is_fixed = np.array([not e.choices for e in events], bool)
    event, source, target = (part[is_fixed[steps[0]]] for part in steps)
    offset = (shift @ lattice.strides)[event] + target - source
    order = np.lexsort((offset, source))
    event = event[order]
    capacity = model.limits(UNLIMITED)
    caps = np.array(lattice.caps, dtype=np.int64)
    farthest = max(((matrix @ caps.astype(float)).max() for matrix in matrices), default=0)
    if farthest >= 2**63:
        raise TooManyStatesError(
            "integer overflow: a jump that copies customers could take a queue past 2^63; use "
            f"fewer copies, or a smaller {option('max_queue')}"
        )
    program = Program(len(loads), (capacity if is_unbounded else caps).tolist())
    factors = [
        program.add(e.formula) if e.formula else loads.index(e.load or constant) for e in events
    ]
    assigned = np.full((len(events), queues), -1)
    for row, e in zip(assigned, events, strict=True):
        row[list(e.assign)] = [program.add(formula) for formula in e.assign.values()]
    joined = joints_of(events, program)
    room = most_moves(events)
    # The lengths that a joint move sets are read from one more register for each queue.
    results = [0.0] * queues if room else []
    chosen = (assigned >= 0) & ~is_fixed[:, None]
    assigned[chosen] = len(program.registers) + chosen.nonzero()[1]
    guarded = model.guarded_limits
    limit = np.minimum(caps, capacity)
    is_guarded = limit >= [guarded.get(j, np.inf) for j in range(queues)]
    longest_step = shift.max(axis=0, initial=0)
    is_plain = ~has_matrix & (assigned < 0).all(axis=1) & _stays_nonnegative(model)
    listing = lattice.table if isinstance(lattice, Listing) else None
    extended = partial(_extended, room=room)
    return Moves(
        start=np.searchsorted(source[order], np.arange(lattice.environments + 1)).astype(np.uint32),
        event=event.astype(np.uint32),
        rate=extended(np.array([e.rate for e in events], dtype=np.float64)[event]),
        load=extended(np.array(factors, dtype=np.uint32)[event]),
        environment=extended(target[order]),
        offset=extended(offset[order]),
        plain=extended(is_plain[event], value=bool(is_guarded[chosen.any(axis=0)].all())),
        shift=shift,
        matrix_of=np.where(has_matrix, has_matrix.cumsum() - 1, -1),
        matrices=np.array(matrices, dtype=np.int64).reshape(-1, queues, queues),
        assigned=assigned,
        load_queue=np.array([load.queue for load in loads], dtype=np.uint32),
        load_start=np.cumsum([0, *(len(load.table) for load in loads)]),
        load_table=np.concatenate([load.table for load in loads], dtype=np.float64),
        load_slope=np.array([load.slope for load in loads], dtype=np.float64),
        strides=lattice.strides,
        caps=caps,
        capacity=capacity,
        roomy=np.where(is_guarded, limit, limit - longest_step),
        code=program.code,
        tables=program.tables,
        fault=np.zeros(queues + 1, np.int64),
        native=0,
        joints=joined if listing or room else None,
        listing=listing or (packed(()) if room else None),
        lengths=np.zeros(queues, np.int64),
        target=np.zeros(queues, np.int64),
        loads=np.array([*program.registers, *results]),
    )


def _extended(fixed: Array, room: int, value: bool = False) -> Array:
    """The array followed by `room` entries of `value`."""
    found = np.zeros(len(fixed) + room, fixed.dtype)  # whose pages cost nothing until written
    found[: len(fixed)] = fixed
    if value:
        found[len(fixed) :] = value
    return found


def with_native_code(moves: Moves, states: int) -> tuple[Moves, object]:
    """The moves with their formulas as machine code, if that pays for so many `states`.

    Also returns the object that owns the code, which the caller must keep while it uses the moves.
    """
    if states < _COMPILED_FROM or moves.native:
        return moves, None
    kept: list[Array] = [moves.load[: len(moves.event)], moves.assigned.ravel()]
    if moves.joints:
        kept.append(registers_of(moves.joints))
    code = compiled(moves.code, moves.loads, np.concatenate(kept))
    return moves._replace(native=code.address if code else 0), code


def refuse_fault(model: Model, fault: Ints) -> None:
    """Raise if `Moves.fault` records an invalid rate, or (as -1) too many joint moves."""
    if not fault[-1]:
        return
    if fault[-1] < 0:
        raise TooManyStatesError(f"a state has more than {MOST_MOVES:,} transitions")
    for line in model.lines:
        if fault[list(line.waiting)].sum() > line.places:
            raise TooManyStatesError(f"a line grows longer than can be held: {line.caveat}")
    raise InputError(fault_message(model, int(fault[-1]), fault[:-1].tolist()))


def fault_message(model: Model, number: int, lengths: list[int], reason: str | None = None) -> str:
    """Where and why an event, counting from 1, is invalid in a state. The `reason` may be known."""
    where = f"{model.origin}: " if model.origin else ""
    explanation = model.spec.fault(number, lengths, reason)
    if explanation:
        return where + explanation
    state = ", ".join(f"{name} = {n}" for name, n in zip(model.queues, lengths, strict=True))
    if reason:
        return f"{where}events[{number}]: at {state}: {reason}"
    event = model.events[number - 1]
    cause = "its rate is negative or undefined"
    if event.assign:
        cause += ", or it sets a fraction"
    if is_tabulated(event.formula):
        cause += f", or its function is past the {MAX_TABLE:,} states that can be tabulated"
    return f"{where}events[{number}]: at {state} {cause}; correct it, or add a 'when'"


def environment_steps(model: Model) -> tuple[Ints, Ints, Ints]:
    """For each move: its event, and the environment's state before and after."""
    states = np.arange(model.environment.size)
    sources = [states[model.environment.allows(states, e.when)] for e in model.events]
    targets = [
        model.environment.after(source, e.switch)
        for source, e in zip(sources, model.events, strict=True)
    ]
    event = np.repeat(np.arange(len(sources)), [len(source) for source in sources])
    return event, np.concatenate([states[:0], *sources]), np.concatenate([states[:0], *targets])


def _stays_nonnegative(model: Model) -> Mask:
    """Which events cannot make a length negative.

    A formula is 0 where its jump would. Any other event may take one customer from the queue of its
    load, if that load is 0 when the queue is empty.
    """
    safe = []
    for event in model.events:
        served = event.load.queue if event.load and event.load.table[0] == 0 else None
        is_covered = all(step >= (-1 if j == served else 0) for j, step in event.shift.items())
        safe.append(bool(event.formula) or is_covered)
    return np.array(safe, dtype=bool)


@inline
def enter(moves: Moves, key: int) -> tuple[int, bool]:
    """Make `key` the current state, by filling in its lengths and loads.

    Returns its environment, and whether it is roomy: no plain move from it meets a cap or capacity.
    """
    lengths = moves.lengths
    roomy = True
    if is_listed(moves.listing):
        read_row(moves.listing, key, lengths)
        key = 0
        roomy = False
    else:
        for j in range(len(lengths)):
            lengths[j] = np.uint64(key) // np.uint64(moves.strides[j])
            key -= lengths[j] * moves.strides[j]
            roomy &= lengths[j] <= moves.roomy[j]
    fill_loads(moves)
    return key, roomy


@inline
def fill_loads(moves: Moves) -> None:
    """Evaluate the loads, the formulas and the joint moves at `moves.lengths`."""
    lengths = moves.lengths
    loads = moves.loads
    for k in range(len(moves.load_queue)):
        at = moves.load_start[k] + lengths[moves.load_queue[k]]
        beyond = max(at - moves.load_start[k + 1] + 1, 0)
        loads[k] = moves.load_table[np.uint64(at - beyond)] + moves.load_slope[k] * beyond
    # Machine code only says that there is a fault; the interpreter is then run to record it.
    if len(moves.code) and (not moves.native or call(moves.native, loads, lengths)):
        run(moves.code, loads, moves.tables, lengths, moves.fault)
    if has_joints(moves.joints):
        found = (moves.rate, moves.offset, len(moves.event))
        end = combine(moves.joints, loads, lengths, moves.strides, moves.shift, *found)
        moves.start[1] = max(end, 0)
        if end < 0:
            moves.fault[-1] = -1


@inline
def move_rate(moves: Moves, m: int) -> float:
    """The rate of move m in the current state."""
    return moves.rate[m] * moves.loads[moves.load[m]]


@inline
def jump(moves: Moves, m: int) -> tuple[int, bool]:
    """Fill in the target: the lengths after move m.

    Returns their key once cut to the lattice, or -1 if a queue would go below 0; and whether
    they fit the lattice uncut.
    """
    lengths = moves.lengths
    target = moves.target
    if m < len(moves.event):
        event = signed(moves.event[m])
    else:
        event = choose(moves.joints, signed(m), moves.loads, lengths)
    a = moves.matrix_of[event]
    key = moves.environment[m]
    fits = True
    valid = True
    for i in range(len(lengths)):
        length = lengths[i]
        if a >= 0:
            length = 0
            for j in range(len(lengths)):
                length += moves.matrices[a, i, j] * lengths[j]
        if moves.assigned[event, i] >= 0:
            length = int(moves.loads[moves.assigned[event, i]])
        target[i] = min(length + moves.shift[event, i], moves.capacity[i])
        valid &= target[i] >= 0
        fits &= target[i] <= moves.caps[i]
        key += min(target[i], moves.caps[i]) * moves.strides[i]
    if valid and is_listed(moves.listing):
        key, is_known = row_of(moves.listing, target, moves.caps)
        fits &= is_known
    return (key if valid else -1), fits
