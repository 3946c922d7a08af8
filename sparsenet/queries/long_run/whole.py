"""The long-run law of a chain on all its states, which needs no truncation."""

from __future__ import annotations

from dataclasses import dataclass

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.tolerance import Tolerance
from sparsenet.run import Run
from sparsenet.solvers.balance import Checkpointer
from sparsenet.solvers.graph import ordering
from sparsenet.solvers.graph.ordering import Order
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.solvers.stationary.methods import FALLBACK_WORK, MODEST_WORK, Solution


@dataclass(frozen=True, eq=False)
class WholeLaw:
    """A chain's `classes` and its `solution`, both in the `order` that suits the solvers."""

    order: Order
    classes: Classified
    solution: Solution

    @property
    def probability(self) -> Floats:
        """The probability of each state, in the chain's own order. Collective."""
        return self.order.back(self.solution.probability)


def proof_work(prove: bool | None) -> float:
    """The operations that an elimination may take for the sake of a proof."""
    if prove is None:
        return MODEST_WORK
    return FALLBACK_WORK if prove else 0.0


def classify(chain: FiniteChain, run: Run) -> tuple[Order, Classified]:
    """The order that suits the solvers, and the closed classes in it. To save memory, the chain may
    be left with only the transpose of its rates. Collective."""
    order, rates = ordering.improved(chain.rates)
    classes = Classified.of(rates, keep=False)
    if rates is chain.matrix:
        chain.keep_only(classes.balance.inflow)
    del rates
    return order, classes.on_lattice(run.method)


def solve(chain: FiniteChain, start: Floats | None, tolerance: Tolerance, run: Run) -> WholeLaw:
    """The time average from the law `start`, which matters only if there are several closed
    classes. It resumes from the run's checkpoint, and saves to it. Collective."""
    with run.clocks.timing("solve"):
        order, classes = classify(chain, run)
        guess = saver = None
        if checkpoint := run.checkpoint:
            saver = Checkpointer(
                checkpoint.is_due,
                lambda x: checkpoint.save({}, probability=order.back(x)),
                checkpoint.expecting_save,
            )
        if checkpoint and checkpoint.size:
            first = chain.matrix.first
            guess = order.forward(checkpoint.read("probability", first, first + chain.matrix.owned))
        solution = long_run(
            classes,
            tolerance.tol,
            run.method,
            None if start is None else order.forward(start),
            guess,
            saver,
            proof_work=proof_work(tolerance.prove),
        )
        if saver:
            saver.save(solution.probability)
    return WholeLaw(order, classes, solution)
