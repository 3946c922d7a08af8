"""The stationary distribution of an irreducible chain: choosing a method, and falling back."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsenet.core import progress
from sparsenet.core.attempt import Attempt
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, InputError
from sparsenet.core.memory import available_bytes
from sparsenet.core.options import option
from sparsenet.core.rows import GATHER_BELOW
from sparsenet.solvers import gth, multilevel
from sparsenet.solvers.balance import Balance, Checkpointer, Estimate
from sparsenet.solvers.engines import engine
from sparsenet.solvers.stationary import lu
from sparsenet.solvers.stationary.refine import krylov_improver, refine

METHODS = ("auto", "gth", "lu", "bicgstab", "gmres", "multilevel", "ksp")

_FALLBACK_WORK = 10**11


@dataclass(frozen=True, eq=False)
class Solution:
    """This rank's part of a distribution; `error` estimates its total variation from the truth."""

    probability: Floats
    error: float
    attempts: tuple[Attempt, ...]

    @property
    def method(self) -> str:
        return self.attempts[-1].method


def solve(
    balance: Balance,
    tol: float,
    method: str,
    guess: Floats | None = None,
    checkpointer: Checkpointer | None = None,
    *,
    is_draft: bool = False,
) -> Solution:
    """Raises ConvergenceError unless some method meets `tol`. Collective."""
    problem, attempts = _Problem(balance, tol, guess, checkpointer, is_draft), []
    for name, reason in problem.plan() if method == "auto" else [(method, "asked for")]:
        started = time.perf_counter()
        try:
            estimate = problem.run(name)
        except ConvergenceError as failure:
            attempts.append(Attempt(name, reason, str(failure), 0, time.perf_counter() - started))
            continue
        seconds = time.perf_counter() - started
        done = Attempt(name, reason + problem.detail, "converged", estimate.iterations, seconds)
        return Solution(estimate.probability, estimate.error, (*attempts, done))
    failures = "; ".join(f"{attempt.method}: {attempt.outcome}" for attempt in attempts)
    remedy = (
        f"a larger {option('tol')}"
        if method == "auto"
        else f"{option('method', 'auto')} or a larger {option('tol')}"
    )
    raise ConvergenceError(
        f"no method reached {tol:.1e} on {balance.size:,} states ({failures}). Try {remedy}"
    )


class _Problem:
    def __init__(
        self,
        balance: Balance,
        tol: float,
        guess: Floats | None,
        checkpointer: Checkpointer | None,
        is_draft: bool,
    ) -> None:
        self.balance, self.tol, self.guess, self.checkpointer = balance, tol, guess, checkpointer
        self.can_gather = balance.comm.size == 1 or balance.size < GATHER_BELOW
        self.is_draft, self.detail = is_draft, ""

    @cached_property
    def whole(self) -> Balance:
        if not self.can_gather:
            raise InputError(
                f"gth and lu need the whole matrix on one rank, which MPI jobs allow only below "
                f"{GATHER_BELOW:,} states, not {self.balance.size:,}; use "
                f"{option('method', 'auto')} or one rank"
            )
        return self.balance.gather()

    @cached_property
    def band(self) -> gth.Band:
        return self.cheap_band or gth.band_of(self.whole.inflow, reorder=True)

    @cached_property
    def cheap_band(self) -> gth.Band | None:
        return gth.affordable_band(self.balance.inflow, gth.CHEAP_WORK)

    def plan(self) -> Iterator[tuple[str, str]]:
        """The methods to try in turn, each with its reason."""
        if engine.wants_ksp(self.balance.comm):
            yield "ksp", "chosen in PETSc's options"
            return
        is_cheap = self.cheap_band is not None
        if is_cheap:
            yield "gth", "the chain is small or narrow"
        yield "multilevel", "fallback" if is_cheap else "the chain is too wide to eliminate"
        if self.can_gather and self._band_fits():
            if not is_cheap and self.band.work <= _FALLBACK_WORK:
                yield "gth", "fallback"
            yield "lu", "fallback"  # its fill is seldom more than the band's
        yield "bicgstab", "fallback"
        yield "gmres", "fallback"

    def _band_fits(self) -> bool:
        return self.band.bytes <= available_bytes(self.balance.comm) // 2

    def run(self, method: str) -> Estimate:
        self.detail = ""
        progress.report(f"solving {self.balance.size:,} states by {method}")
        if self.balance.size == 1:
            return Estimate(np.ones(self.balance.inflow.owned), 0.0, 0)
        if method == "multilevel":
            return multilevel.solve(
                self.balance, self.tol, self.guess, self.checkpointer, is_draft=self.is_draft
            )
        if method in ("gth", "lu"):
            estimate = self._gth() if method == "gth" else self._lu()
            return replace(estimate, probability=self.balance.local(estimate.probability))
        improve, types = krylov_improver(self.balance, method)
        self.detail = f" ({types})"
        return refine(self.balance, improve, self.tol, self.guess)

    def _gth(self) -> Estimate:
        if not self._band_fits():
            raise ConvergenceError(f"its band would take {self.band.bytes / 2**30:,.0f} GiB")
        estimate = gth.solve(self.whole, self.band)
        if estimate.error > self.tol:
            raise ConvergenceError(f"rounding leaves an error near {estimate.error:.0e}")
        return estimate

    def _lu(self) -> Estimate:
        whole = self.whole
        guess = None if self.guess is None else self.balance.comm.concatenate(self.guess)
        return lu.solve(whole, self.tol, guess)
