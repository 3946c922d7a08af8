"""The stationary distribution of an irreducible chain: choosing a method, and falling back."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsenet.core import progress
from sparsenet.core.attempt import Attempt
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.core.sparse.rows import GATHER_BELOW
from sparsenet.solvers import elimination, gth, multilevel
from sparsenet.solvers.balance import (
    EPSILON,
    Balance,
    Checkpointer,
    Iterate,
    Proof,
    StencilBalance,
)
from sparsenet.solvers.engines import engine
from sparsenet.solvers.stationary import iterative, lu, refine
from sparsenet.solvers.stationary.proof import Certificate

METHODS = ("auto", "gth", "lu", "bicgstab", "gmres", "multilevel", "stencil", "ksp")
# The budgets of elimination are in multiplications, of which a core does about 3e9 a second.
MODEST_WORK = 2e9  # for a proof that was not asked for
FALLBACK_WORK = 1.5e11  # when the iterations have failed, or for a proof that was asked for
_SWEEPS = 100  # the most sweeps along a one-way flow
_STENCIL_CYCLES = 120  # the most cycles on a stencil
_FIRST_CYCLES = 150  # the most cycles of `multilevel` before elimination is tried
_MOST_CYCLES = 1500  # the most cycles of `multilevel` as the last resort
_PATIENCE = 60  # cycles within which `multilevel` may start again with new aggregates
_CYCLE_WORK = 1e9  # cycles times entries, within which the last resort may do so too
_REFINEMENTS = 2  # of a solution whose proved bound is over the tolerance


@dataclass(frozen=True, eq=False)
class Solution:
    """This rank's part of a distribution.

    error:    an estimate of its total variation from the stationary one.
    attempts: the methods that were tried, in order.
    """

    probability: Floats
    error: float
    attempts: tuple[Attempt, ...]
    proof: Proof | None = None
    longest_stay: float | None = None  # if the acceptance test has found it

    @property
    def method(self) -> str:
        return self.attempts[-1].method

    @property
    def is_entrywise(self) -> bool:
        """Whether even the rarest states are proved to have their digits."""
        return self.proof is not None and self.proof.relative < 1e-3

    @property
    def bound(self) -> float:
        """The proved bound on the total variation; infinite with no proof."""
        return self.proof.bound if self.proof else math.inf


def solve(
    balance: Balance,
    tol: float,
    method: str,
    guess: Floats | None = None,
    checkpointer: Checkpointer | None = None,
    *,
    is_draft: bool = False,
    proof_work: float = 0.0,
) -> Solution:
    """The stationary distribution, with an estimated total variation of at most `tol`. Collective.

    With `proof_work` it also tries to prove that, if need be by an elimination of so many
    multiplications. A draft only leads up to another solve, and skips the acceptance test.
    Raises ConvergenceError if no method meets `tol`.
    """
    solver = _Solver(balance, tol, guess, checkpointer, is_draft)
    method = planned(method)
    found = solver.first_of(solver.plan() if method == "auto" else [solver.asked_for(method)])
    if found is None:
        failures = "; ".join(f"{a.method}: {a.outcome}" for a in solver.attempts)
        remedy = "" if method == "auto" else f"{option('method', 'auto')} or "
        raise ConvergenceError(
            f"no method reached the tolerance on {balance.size:,} states ({failures}). "
            f"Try {remedy}a larger {option('tol')}"
        )
    return solver.proved(found, method == "auto", proof_work) if proof_work else found


def planned(method: str) -> str:
    """The method to run for the one that was asked for. "stencil" runs as "auto": it only lowers
    the size from which a stencil is built."""
    return "auto" if method == "stencil" else method


def eliminated(balance: Balance, found: Solution, work: float) -> Solution:
    """Solve again by elimination, which proves the digits of every entry, and keep the attempts of
    the solution `found`. Raises ConvergenceError if that takes over `work` multiplications.
    Collective."""
    solver = _Solver(balance, 1.0, None, None, False)
    solver.attempts += found.attempts
    exact = solver.first_of([("gth", "for a proof", partial(solver._gth, work))])
    if exact is None:
        raise ConvergenceError(solver.attempts[-1].outcome)
    return exact


# A method's name, the reason to try it, and the call that does.
_Step = tuple[str, str, Callable[[], Iterate]]


class _Solver:
    """The methods for one chain and tolerance, with the record of those that were tried."""

    def __init__(
        self,
        balance: Balance,
        tol: float,
        guess: Floats | None,
        checkpointer: Checkpointer | None,
        is_draft: bool,
    ) -> None:
        self.balance = balance
        self.tol = tol
        self.guess = guess
        self.checkpointer = checkpointer
        self.is_draft = is_draft
        self.attempts = list[Attempt]()

    @cached_property
    def band(self) -> gth.Band | None:
        """The band in which elimination is cheap, if there is one."""
        return gth.affordable_band(self.balance.inflow, gth.CHEAP_WORK)

    def plan(self) -> Iterator[_Step]:
        """The methods to try in turn. Each has a budget, and the quick ones come first."""
        if engine.wants_ksp(self.balance.comm):
            yield self.asked_for("ksp", "chosen in PETSc's options")
        else:
            yield from self._own_plan()

    def _own_plan(self) -> Iterator[_Step]:
        eliminate = partial(self._gth, FALLBACK_WORK)
        wide = "the chain is wide"
        if isinstance(self.balance, StencilBalance):
            yield "stencil", "the transitions repeat along a lattice", self._stencil
        if self.band:
            yield "gth", "the chain is small or narrow", eliminate
        elif not self.attempts:
            yield from self._downwind()
        if not self.band and self.balance.size <= elimination.most_states(FALLBACK_WORK):
            reason = "fallback" if self.attempts else wide
            yield "multilevel", reason, partial(self._multilevel, _FIRST_CYCLES, _PATIENCE)
            yield "gth", "fallback", eliminate
        yield "multilevel", "fallback" if self.attempts else wide, self._full_multilevel

    def _downwind(self) -> Iterator[_Step]:
        sweeps = multilevel.Downwind.of(self.balance.inflow)
        if sweeps:
            reason = "only long jumps lead upstream"
            yield "gauss-seidel", reason, partial(self._gauss_seidel, sweeps)

    def asked_for(self, method: str, reason: str = "asked for") -> _Step:
        if method in ("gth", "multilevel"):
            call = partial(self._gth, math.inf) if method == "gth" else self._full_multilevel
            return method, reason, call
        if method == "lu":
            return method, reason, self._lu
        if self.balance.size == 1:
            return method, reason, self._one_state
        improve, types = refine.krylov_improver(self.balance, method)
        return method, f"{reason} ({types})", partial(self._refined, improve)

    def first_of(self, steps: Iterable[_Step]) -> Solution | None:
        """The solution of the first step that succeeds, or None. Every try is recorded."""
        for name, reason, call in steps:
            progress.report(f"solving {self.balance.size:,} states by {name}")
            started = time.perf_counter()
            found = None
            try:
                found = (call if self.balance.size > 1 else self._one_state)()
                outcome = "converged"
            except ConvergenceError as failure:
                outcome = str(failure)
            except (ArithmeticError, np.linalg.LinAlgError) as failure:
                if self.balance.comm.size > 1:  # the other ranks may not know of it
                    raise
                outcome = f"it broke down ({failure})"
            iterations = found.iterations if found else 0
            seconds = time.perf_counter() - started
            self.attempts.append(Attempt(name, reason, outcome, iterations, seconds))
            if found:
                attempts = tuple(self.attempts)
                return Solution(
                    found.probability, found.error, attempts, found.proof, found.longest_stay
                )
        return None

    def proved(self, found: Solution, may_switch: bool, work: float) -> Solution:
        """The solution with the best proof that can be had: by hitting times, or else by an
        elimination of so much `work`. If it `may_switch`, the elimination's answer replaces it."""
        if found.bound > self.tol:
            with suppress(ConvergenceError):
                found = self._by_hitting_times(found, may_switch or found.method == "multilevel")
        if found.bound > self.tol and found.method != "gth":
            exact = self.first_of([("gth", "for a proof", partial(self._gth, work))])
            if exact and exact.bound < found.bound:
                found = exact if may_switch else self._by_distance(found, exact)
        return replace(found, error=min(found.error, found.bound))

    def _by_hitting_times(self, found: Solution, may_refine: bool) -> Solution:
        """Add the bound from hitting times. If that misses the tolerance and it `may_refine`,
        iterate further, as long as rounding leaves room for a better one."""
        certificate = Certificate.of(self.balance, found.probability)
        proof = certificate.proof(found.probability)
        error = found.error
        if found.proof:
            better = min(proof, found.proof, key=lambda proof: proof.bound)
            return replace(found, proof=replace(better, relative=found.proof.relative))
        found = replace(found, proof=proof)
        if not may_refine:
            return found
        for _ in range(_REFINEMENTS):
            if not found.bound > self.tol > certificate.least_bound(found.probability):
                break
            # The bound itself accepts the new iterate, so a draft will do.
            error = max(error * self.tol / found.bound / 10, 16 * EPSILON)
            finer = _Solver(self.balance, error, found.probability, self.checkpointer, True)
            with suppress(ConvergenceError):
                own = {"stencil": finer._stencil, "gauss-seidel": finer._gauss_seidel}
                again = own.get(found.method, finer._brief_multilevel)
                x = again().probability
                proof = certificate.proof(x)
                if proof.bound <= self.tol:
                    return replace(found, probability=x, proof=proof)
        return found

    def _by_distance(self, found: Solution, exact: Solution) -> Solution:
        """Keep the answer of the method that was asked for. Its bound is its distance from the
        `exact` one plus the bound of that."""
        apart = self.balance.distance(found.probability, exact.probability) * (1 + 1e-6)
        if apart + exact.error > self.tol:
            raise ConvergenceError(
                f"{found.method} is {apart:.0e} from what elimination gives; "
                f"use {option('method', 'auto')}"
            )
        return replace(found, proof=Proof(apart + exact.bound, "elimination"))

    def _one_state(self) -> Iterate:
        return Iterate(np.ones(self.balance.inflow.owned), 0.0, 0, Proof(0.0, "elimination", 0.0))

    def _stencil(self) -> Iterate:
        from sparsenet.solvers.stencil.cycle import Cells

        return self._accepted(self.balance, 10, cycles=_STENCIL_CYCLES, patience=0, kind=Cells)

    def _gauss_seidel(self, sweeps: multilevel.Downwind | None = None) -> Iterate:
        sweeps = sweeps or multilevel.Downwind.of(self.balance.inflow)
        options = {"cycles": _SWEEPS, "patience": 0, "kind": lambda _: sweeps}
        return self._accepted(self.balance, 10, is_sequential=True, **options)

    def _multilevel(self, cycles: int, patience: int) -> Iterate:
        return self._accepted(self.balance.stored(), 3, cycles=cycles, patience=patience)

    def _brief_multilevel(self) -> Iterate:
        return self._multilevel(_FIRST_CYCLES, 0)

    def _accepted(
        self, balance: Balance, margin: float, is_sequential: bool = False, **options: Any
    ) -> Iterate:
        """Run the cycles, with these options of `multilevel.proposals`, until the test accepts."""
        # A test costs about `margin` cycles. So it pays to aim lower by that factor and pass the
        # first one, unless the tolerance is near the rounding.
        aim = self.tol if self.is_draft or self.tol < 1e-12 else self.tol / margin
        method = partial(multilevel.proposals, tol=self.tol, aim=aim, **options)
        given = (balance, self.tol, self.guess, self.checkpointer)
        return iterative.accepted(
            method, *given, is_draft=self.is_draft, is_sequential=is_sequential
        )

    def _full_multilevel(self) -> Iterate:
        entries = self.balance.comm.max(self.balance.inflow.entries)
        return self._multilevel(_MOST_CYCLES, max(int(_CYCLE_WORK / entries), _PATIENCE))

    def _gth(self, work: float) -> Iterate:
        """Eliminate in the band if there is one, and else or on underflow by fronts, within
        `work`."""
        found = None
        if self.band:
            with suppress(ConvergenceError):  # on underflow
                found = gth.solve(self.balance.gather(), self.band)
                found = replace(found, probability=self.balance.local(found.probability))
        found = found or elimination.stationary(self.balance.inflow.transpose(), work)
        if found.error > self.tol:
            raise ConvergenceError(f"rounding leaves an error near {found.error:.0e}")
        return found

    def _reference(self) -> Solution:
        """An accepted answer to hold a method against, found with no help from that method."""
        other = _Solver(self.balance, self.tol / 2, None, None, False)
        found = other.first_of(other._own_plan())
        if found is None:
            raise ConvergenceError(f"nothing could confirm it ({other.attempts[-1].outcome})")
        return found

    def _refined(self, improve: refine.Improve) -> Iterate:
        return refine.refine(self.balance, improve, self.tol, self.guess, self._reference)

    def _lu(self) -> Iterate:
        if self.balance.comm.size > 1 and self.balance.size >= GATHER_BELOW:
            raise InputError(
                f"lu needs the whole matrix on one rank, which MPI jobs allow only below "
                f"{GATHER_BELOW:,} states, not {self.balance.size:,}; use "
                f"{option('method', 'auto')} or one rank"
            )
        return self._refined(lu.improver(self.balance, self.guess))
