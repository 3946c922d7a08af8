"""Finding a certificate for a space, at a cost that fits what was asked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError, TooManyStatesError
from sparsenet.core.options import option
from sparsenet.generators.model import State
from sparsenet.proofs import NoProofError, instability, lyapunov
from sparsenet.proofs.certificate import Certificate, Gluing
from sparsenet.proofs.lyapunov import Lyapunov
from sparsenet.proofs.walk import Walk
from sparsenet.proofs.weight import Bulk
from sparsenet.queries.long_run.truncated import pruning
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.solvers.stationary import proof
from sparsenet.solvers.stationary.methods import FALLBACK_WORK, MODEST_WORK
from sparsenet.truncation.space import StateSpace, states_that_fit

# states on which to solve for the times to return
_SMALL = 2000
_CHEAP = 30_000
# those of all tries by default; or so many times the stage's
_MODEST = 1_000_000
_BESIDE = 1.5
_HEAVIER = 4  # times the memory of a state in a stationary solve
_NONE = (
    'no Lyapunov function of degree 1 or 2 was found. Give one in the model, as lyapunov = "..."'
)
_SIMPLIFY = "Rates that are simpler expressions, or a limit on every queue, would give one"
_SEVERAL = "the model has several closed classes. A start within one of them would give one"
_FALSE = (
    "lyapunov fails its check: it must grow without limit and, outside a finite set, fall on "
    "average. Correct it, or remove it to have one looked for"
)


class Prover:
    """`prove` is as the user gave it. `reason` says why there is no certificate. Collective."""

    def __init__(self, space: StateSpace, prove: bool | None) -> None:
        self.space = space
        self.prove = prove
        self.tried = 0.0
        self.spent = 0
        self.certificate: Certificate | None = None
        self.z: State | None = None
        self.method = "Lyapunov function"
        self.notes = list[str]()
        self.reason = f"it was skipped; leave out {option('prove', False)}" * (prove is False)

    @property
    def work(self) -> float:
        """That an elimination may take."""
        return 0.0 if self.prove is False else FALLBACK_WORK if self.prove else MODEST_WORK

    @cached_property
    def most(self) -> int:
        return min(
            self.space.run.most_states,
            states_that_fit(self.space.model, self.space.comm) // _HEAVIER,
        )

    @cached_property
    def walk(self) -> Walk:
        if self.space.is_mixed:
            raise NoProofError(f"it has several initial states; give one {option('start')}")
        return Walk.of(self.space.model, self.space.start, self.space.ceiling)

    @cached_property
    def rise(self) -> instability.Rise | None:
        with suppress(NoProofError):
            return instability.rise(self.walk)
        return None

    def any_function(self, stage: Stage) -> Lyapunov | None:
        """One that shows the model to be stable, whether a proof is wanted or not."""
        with suppress(NoProofError):
            return self.certificate.lyapunov if self.certificate else next(self._functions(stage))
        return None

    def _forget(self, stage: Stage) -> None:
        """Give up a certificate whose z has turned out to be rare: it takes long to reach."""
        if self.z and self.certificate:
            own = stage.probability[stage.chain.matrix.numbers == stage.states.number_of(self.z)]
            peak = self.space.comm.max(float(stage.probability.max(initial=0)))
            is_within = all(np.less_equal(self.z.lengths, stage.states.extent))
            if is_within * self.space.comm.sum(float(own.sum())) < 1e-3 * peak:
                self.certificate = None
                self.tried = 0.0
                self.spent = 0

    def attempt(self, stage: Stage) -> None:
        """From a stage that shows the bulk. Only a set that was too large is tried again."""
        self._forget(stage)
        budget = math.inf if self.prove else max(_MODEST, _BESIDE * stage.states.size)
        if self.prove is False or self.certificate or min(budget, self.most) <= 2 * self.tried:
            return
        progress.report("looking for a proof")
        self.tried = math.inf
        failure = ""
        try:
            for function in self._functions(stage):
                try:
                    self.certificate = self._glued(function, stage, budget)
                    return
                except TooManyStatesError:
                    self.tried = most = int(min(budget, self.most))
                    failure = f"checking its Lyapunov function takes over {most:,} states"
                    failure += f"; {option('prove', True)} allows more" * (not self.prove)
                except NoProofError as cause:
                    failure = f"the model is proved stable, but {cause}"
        except NoProofError as cause:
            failure = failure or str(cause)
        self.reason = failure if stage.classes.count() < 2 else _SEVERAL

    def attempt_whole(self, stage: Stage) -> None:
        """From a stage that has every state of a finite model, in one closed class."""
        with suppress(ConvergenceError):
            times = proof.Certificate.of(stage.balance, stage.probability).times
            self.certificate = Certificate.of_table(stage.states, times)
            self.method = "hitting times"

    def _functions(self, stage: Stage) -> Iterator[Lyapunov]:
        """The user's own come first. One that is false ends the search, as it was meant to hold."""
        if not self.walk.wide:
            raise NoProofError("the model has too many states to check them all")
        bulk = Bulk.of(self.walk, stage.states, stage.probability)
        given = None
        function = None
        if self.space.model.lyapunov:
            try:
                for given in lyapunov.given(self.walk, bulk):
                    yield given
            except NoProofError as cause:
                self.notes = [f"lyapunov cannot be checked, so it is not used: {cause}"]
            else:
                if not given:
                    raise NoProofError(_FALSE)
        try:
            for function in lyapunov.candidates(self.walk, bulk):
                yield function
        except NoProofError as cause:
            raise NoProofError(f"{cause}. {_SIMPLIFY}") from None
        if not function:
            raise NoProofError(_NONE)

    def _glued(self, function: Lyapunov, stage: Stage, budget: float) -> Certificate:
        """A wider set gives shorter times outside it, and one with more of the stage's own states
        has more ways to the bulk."""
        comm = self.space.comm
        b = function.b
        size = stage.states.size
        affordable = max(_SMALL, min(size, _CHEAP + size // 20))
        for room in (8, 3, 1, 0.3):
            with suppress(TooManyStatesError):
                level = b + room * max(b, 1)
                function.weight.up_to(level, comm, affordable)
                break
        x = stage.probability
        flux = stage.probability * np.maximum(stage.balance.exit, 1e-100)
        self.z = stage.states.likeliest(flux)
        # That V may rise far beyond the stage's states hints at a second well.
        extent = stage.states.extent[self.walk.wide][function.weight.counted]
        is_stiff = bool((function.reach > 3 * extent).any())
        gluing = Gluing(function, self.z, stage.states, x, self.work, is_stiff)
        bulk = stage.states.subset(pruning.likeliest(comm, x, 0.1))
        tries = [(bulk, own) for own in sorted({level, min(level, 2 * b)}, reverse=True)]
        tries += [(stage.states, b + times * (level - b)) for times in (2, 5)]
        for kept, level in tries:
            region = gluing.region(kept, level, int(min(budget - self.spent, self.most)))
            try:
                return gluing.certificate(region, level, is_last=kept is not bulk)
            except NoProofError as cause:
                self.spent = self.spent + region.size
                failure = cause
        raise failure
