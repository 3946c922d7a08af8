"""The distribution of a chain in discrete time, after any number of steps."""

from contextlib import suppress

import numpy as np

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.core.sparse.rows import GATHER_BELOW, RowBlock
from sparsenet.core.tolerance import LEAST_FLOOR
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.transient import evolution, rotations, squaring, uniformization
from sparsenet.solvers.transient.solution import TransientSolution, conserving

_DENSE_BELOW = 500  # states, under which the powers are always found by squaring
_SLOW = 3e-14  # the fourth difference of a law that changes slowly, over the mass that still moves
_FIRST_STEPS = 500  # before the first test for that
_MOST_STEPS = 10**6  # before the last
_LONGEST = 12  # of the periods that are looked for
_FEW_PERIODS = 10_000  # which are stepped through, as the Erlang stages must be longer than one
_FINEST = 1e-10  # the least `tol` that the rounding of their weights allows


def iterate(
    inflow: RowBlock, loops: Floats, x: Floats, counts: list[int], tol: float, floor: float
) -> list[TransientSolution]:
    """The distribution of a chain in discrete time, after increasing `counts` of steps. Collective.

    `inflow` has the chances of the moves into each state, and `loops` those of staying. The loops
    are taken as they are: 1 less the other chances would lose a small one's digits. No mass may
    leave the states. `tol` and `floor` are as for `evolution.evolve`.
    """
    return conserving(inflow.comm, x, _by_choice(inflow, loops, x, counts, tol, floor))


def _by_choice(
    inflow: RowBlock, loops: Floats, x: Floats, counts: list[int], tol: float, floor: float
) -> list[TransientSolution]:
    if inflow.size < _DENSE_BELOW:
        return _by_squares(inflow, loops, x, counts)
    work = evolution.work_of(counts[-1], inflow)
    if evolution.are_many(counts[-1], inflow):
        with suppress(ConvergenceError):
            return _after_many_steps(
                inflow, loops, x, counts, max(tol, _FINEST), floor or tol / 100, work
            )
    if squaring.work(inflow.size, counts[-1]) * len(counts) < work / 10:
        return _by_squares(inflow, loops, x, counts)
    return _by_steps(inflow, loops, x, counts)


def _by_squares(
    inflow: RowBlock, loops: Floats, x: Floats, counts: list[int]
) -> list[TransientSolution]:
    found = list[TransientSolution]()
    join = inflow.comm.concatenate
    step = inflow.gather().to_scipy().toarray() + np.diag(join(loops))
    for done, count in zip([0, *counts], counts, strict=False):
        x = squaring.power(step, count - done, join(x))[inflow.numbers]
        error = squaring.rounding(inflow.size, count) * (len(found) + 1) if count else 0.0
        found.append(TransientSolution(x, "powers", LEAST_FLOOR if count else 0.0, error))
    return found


def _by_steps(
    inflow: RowBlock, loops: Floats, x: Floats, counts: list[int]
) -> list[TransientSolution]:
    evolution.check_steps(counts[-1], "ask for fewer")
    found = []
    for done, count in zip([0, *counts], counts, strict=False):
        x = uniformization.powers(inflow, 1.0, loops, x, count - done)
        found.append(TransientSolution(x, "powers", LEAST_FLOOR if count else 0.0, EPSILON * count))
    return found


def _after_many_steps(
    inflow: RowBlock,
    loops: Floats,
    x: Floats,
    counts: list[int],
    tol: float,
    floor: float,
    work: float,
) -> list[TransientSolution]:
    """By single steps until the law changes slowly from one period to the next, and then from the
    Erlang times of the chain that takes a period in each step.

    A random law is mixed in to find that period, since rare states may have one of their own.
    """
    mixed = (x + rotations.random_law(inflow, x)) / 2
    done, period, _ = until_slow(inflow, loops, mixed, counts[-1])
    early = [count for count in counts if count <= done + _FEW_PERIODS * period]
    found = _by_steps(inflow, loops, x, early) if early else []
    later = [divmod(count - done, period) for count in counts[len(early) :]]
    if not later:
        return found
    slow = uniformization.powers(inflow, 1.0, loops, x, done)
    forward = generator(inflow, loops, period)
    spans = [float(whole) for whole, _ in later]
    laws = evolution.by_erlang_times(forward, slow, spans, tol, floor, work, is_discrete=True)
    for law, (whole, rest) in zip(laws, later, strict=True):
        probability = uniformization.powers(inflow, 1.0, loops, law.probability, rest)
        relative = law.relative + EPSILON * (done + period) + _SLOW
        fast = rotations.mass_left(inflow.size, _SLOW, 1 + whole * period / done)
        found.append(TransientSolution(probability, law.method, law.floor + fast, relative))
    return found


def until_slow(
    inflow: RowBlock, loops: Floats, x: Floats, horizon: float
) -> tuple[int, int, Floats]:
    """Take steps until the law's fourth difference over some period is down to rounding.

    Returns their number, the period and the law. The period is read from the law and not from the
    graph, where one loop in a transient state would hide it. Raises ConvergenceError if that takes
    many steps, or a good part of those to the `horizon`. Collective.
    """
    comm = inflow.comm
    is_moving = inflow.multiply_left(np.ones(len(x))) > 0
    done = 0
    while done <= min(horizon / 4, _MOST_STEPS):
        stretch = max(_FIRST_STEPS, done // 2)
        x = uniformization.powers(inflow, 1.0, loops, x, stretch)
        done += stretch
        allowed = _SLOW * comm.sum(float(x[is_moving].sum()))
        for period in range(1, _LONGEST + 1):
            later = x
            difference = x.copy()
            for weight in (-4, 6, -4, 1):
                later = uniformization.powers(inflow, 1.0, loops, later, period)
                difference += weight * later
            if comm.sum(float(np.abs(difference[is_moving]).sum())) <= allowed:
                return done, period, x
    raise ConvergenceError("the law keeps changing from one step to the next")


def generator(inflow: RowBlock, loops: Floats, period: int) -> Metzler:
    """The transpose of P^period - I. Collective."""
    if period > 1:
        comm = inflow.comm
        if comm.size > 1 and inflow.size >= GATHER_BELOW:
            raise ConvergenceError("the powers of a periodic chain are formed on one rank only")
        step = inflow.gather().with_diagonal(comm.concatenate(loops))
        power = step[inflow.numbers]
        for _ in range(period - 1):
            power = power @ step
        inflow = Metzler.from_scipy(power, comm).off
    return Metzler.generator(inflow.transpose()).transpose()
