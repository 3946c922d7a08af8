"""How far a solved truncation is from the model: estimated always, and proved where it can be."""

import math

import numpy as np

from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.expressions.ranges import range_of
from sparsenet.generators.states.assemble import TruncatedChain, assemble
from sparsenet.proofs.bound import Bound
from sparsenet.proofs.spelling import statistic_of
from sparsenet.queries.long_run.truncated import closed_classes, pruning
from sparsenet.queries.long_run.truncated.estimate import TruncationError
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.queries.long_run.truncated.stage import Stage, StageSolver
from sparsenet.queries.long_run.truncated.stage_errors import StageErrors
from sparsenet.queries.long_run.truncated.statistics import Statistics
from sparsenet.queries.long_run.truncated.trend import SHOWS_BULK, Trend
from sparsenet.solvers import acceptance
from sparsenet.solvers.functionals.absorption import Occupation, may_end_in, running_part
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.solvers.stationary.weighted import OutOfRangeError
from sparsenet.truncation.faces import Costs
from sparsenet.truncation.space import StateSpace

_SURVEYED = 100_000  # states, past which an earlier set's longest stay serves
_NEARBY = 4  # times a set's extent, within which a loss at a capacity is sought unasked


class ErrorEstimator:
    """Remembers what earlier sets showed. Exits past the user's caps are no error here.

    Every method is collective.
    """

    def __init__(self, space: StateSpace, tolerance: Tolerance) -> None:
        self.solver = StageSolver(space)
        self.space = space
        self.tolerance = tolerance
        self.stay = 0.0
        self.prover = Prover(space, tolerance.prove)
        self.is_free = ~np.isin(np.arange(len(space.model.queues)), list(space.caps))
        self.trend: Trend | None = None

    def is_open(self, chain: TruncatedChain) -> bool:
        return bool(self.space.comm.max(int(self._counted(chain).any())))

    def errors_of(self, stage: Stage, like: StageErrors | None = None) -> StageErrors:
        """`like` is of the same states or more, and lends what only a larger set shows."""
        estimate = self._estimate(stage, is_new=not like)
        entry, lost = self._entry(stage)
        statistics = Statistics.of(stage, estimate)
        trend = like.trend if like else Trend.of(stage, statistics, estimate, self.trend)
        error = trend.factors[0] * estimate.error + lost
        # What is lost on the way in says nothing of how good the estimate is.
        self.trend = trend if 2 * lost <= error else None
        if self.is_open(stage.chain) and error < SHOWS_BULK and self.is_free.all():
            self.prover.attempt(stage)
        bound = None
        if certificate := self.prover.certificate:
            bound = Bound.of(certificate, stage.chain, stage.balance, stage.solution)
        error = float(min(error, bound.truncation if bound else math.inf, 1.0))
        spans = statistics.exposure if error else 0.0
        errors = spans * error * trend.factors[1:] / trend.factors[0]
        unseen = self._unseen(stage, statistics)
        held = (
            like.held
            if like
            else pruning.held(self.space.comm, stage.probability, self.tolerance.tol)
        )
        facts = (estimate, statistics, trend, error, errors, unseen, bound, entry, held)
        return StageErrors(stage, self.tolerance, self.prover, *facts)

    def _leaks(self, stage: Stage) -> bool:
        """Whether a closed class of the truncation is not one of the model."""
        is_recurrent = stage.classes.label[stage.chain.exits.source] != TRANSIENT
        return bool(self.space.comm.max(int((self._counted(stage.chain) & is_recurrent).any())))

    def _counted(self, chain: TruncatedChain) -> Mask:
        lengths = chain.exits.lengths
        caps = chain.states.lattice.caps
        counted = np.full(len(lengths), self.is_free.all())
        for j in () if self.is_free.all() else np.flatnonzero(self.is_free):
            counted |= lengths[:, j] > caps[j]
        return counted

    def _estimate(self, stage: Stage, *, is_new: bool) -> TruncationError:
        # A set that has only now taken in the bulk may have taken in a well with it.
        is_settled = bool(self.trend and self.trend.errors[0] < SHOWS_BULK)
        is_large = stage.states.size > _SURVEYED
        is_known = self.stay and is_settled and is_large and not self.space.model.has_formulas
        if is_new and not is_known and self.is_free.any() and stage.classes.is_irreducible():
            known = stage.solution.longest_stay
            self.stay = known or acceptance.longest_stay(stage.balance, stage.probability)
        exits = stage.chain.exits
        flux = exits.rate * stage.probability[exits.source] * self._counted(stage.chain)
        return TruncationError.of(self.space, stage, flux, self.stay)

    def _entry(self, stage: Stage) -> tuple[Costs | None, float]:
        """The way from the start to a closed class, and the chance of leaving the set on it."""
        space = self.space
        chain = stage.chain
        is_closed = stage.classes.label != TRANSIENT
        source = chain.exits.source
        lengths = chain.exits.lengths
        leaving = chain.exits.rate * (self._counted(chain) & ~is_closed[source])
        if not space.comm.max(int(leaving.any())):
            return None, 0.0
        if self.is_free.all():
            chain = assemble(space.model, chain.states, None, absorbing=True)
        start = space.start_on(chain.states)
        escape = np.bincount(source, leaving, len(start)).astype(float)
        leaky = FiniteChain(chain.rates, leak=escape)
        running, inner = running_part(leaky, may_end_in(leaky, ~is_closed, is_closed), start > 0)
        entering = leaky.rates.multiply(1.0 * is_closed)
        try:
            found = Occupation.of(running, inner, start, [entering], 3e-4, "auto")
        except OutOfRangeError:
            # With one end in the set, what matters is whether there is another: scouts look for it.
            if space.model.has_formulas and stage.classes.count() == 1:
                return None, 0.0
            raise
        inside = found.times * stage.balance.exit
        outside = found.times[source] * leaving
        return Costs(chain.states, inside, lengths, outside, 1.0), found.total(escape)

    def _unseen(self, stage: Stage, statistics: Statistics) -> Mask:
        space = self.space
        unseen = (statistics.size == 0) & ~statistics.is_variance & self._leaks(stage)
        may_end = unseen.any() and not stage.classes.is_irreducible()
        slab = (
            closed_classes.Slab.of(space, stage, stage.classes.label != TRANSIENT)
            if may_end
            else None
        )
        ranges = slab.ranges if slab and not slab.can_be_left() else space.ranges
        tops = [*(_NEARBY * (stage.states.extent + 1)).tolist(), math.inf] if unseen.any() else []
        near = [(low, min(high, top)) for (low, high), top in zip(ranges, tops, strict=False)]
        for i in np.flatnonzero(unseen):
            kind, name = statistics.names[i]
            is_optional = statistics.is_built_in[i] and not self.tolerance.rtol
            formula = statistic_of(space.model, kind, name)
            may_be = range_of(formula, near if is_optional else ranges) != (0, 0)
            unseen[i] = may_be and (kind != "mean" or statistics.span[i] > 0)
        return unseen
