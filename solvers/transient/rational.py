"""exp(t M) x by Arnoldi's method on (I - g M)^-1 (van den Eshof and Hochbruck, 2006).

Its cost does not depend on the fastest rates, so it serves for stiff matrices and long times.
"""

import math
from functools import cache

import numpy as np

from sparsenet.core import progress
from sparsenet.core.compiled import Array, Floats
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.metzler import Metzler
from sparsenet.core.options import option
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.linear.inverse import Inverse

MOST_VECTORS = 48
_SHIFTS = 12.0  # the step over g
_MOST_HALVINGS = 50
MOST_TRIES = 2000
_SQUARINGS = 8


def propagate(
    matrix: Metzler, x: Floats, time: float, tol: float, *, relative: bool, tries: int = MOST_TRIES
) -> tuple[Floats, Floats]:
    """exp(t M) x for x >= 0, and the estimated error of each entry. Collective.

    `tol` applies to each entry beside its usual size if `relative`, and else to the L1 norm.
    """
    error, done, halvings = np.zeros(len(x)), 0, 0  # the step is time / 2^halvings
    stepper = _Stepper(matrix, time, relative)
    tries = min(tries, MOST_TRIES)
    while done < 2**halvings:
        tries -= 1
        progress.report("stepping in time", done / 2**halvings)
        found = stepper.advance(
            x, max(tol / 2 / (1 + halvings) / 2 ** min(halvings, 6), 200 * EPSILON)
        )
        if found is None:
            if halvings == _MOST_HALVINGS or tries <= 0:
                raise ConvergenceError(
                    f"the steps in time became too short; use a larger {option('tol')}"
                )
            done, halvings = 2 * done, halvings + 1
        else:
            # A relative error grows or decays with its entry.
            error = (
                error * np.abs(found[0]) / np.maximum(x, error + 1e-300) if relative else error
            ) + found[1]
            x, done = np.maximum(found[0], 0), done + 1
            if matrix.comm.max(x.max(initial=0)) > 1e290:
                break
            if found[2] > MOST_VECTORS // 2 or done % 2 or done == 2**halvings:
                continue
            done, halvings = done // 2, halvings - 1
        stepper = _Stepper(matrix, time / 2**halvings, relative)
    return x, error


class _Stepper:
    def __init__(self, matrix: Metzler, step: float, relative: bool) -> None:
        self.comm, self.shift, self.relative = matrix.comm, _SHIFTS / step, relative
        self.inverse = Inverse(matrix.shifted(-self.shift), uses=MOST_VECTORS)

    def advance(self, x: Floats, tol: float) -> tuple[Floats, Floats, int] | None:
        """The next vector, its error and the vectors used; None if the step is too long."""
        weight = self._weights(x)
        if weight is None:
            return None
        norm = math.sqrt(self.comm.sum(float(np.square(x / weight).sum())))
        if norm == 0:
            return x, 0 * x, 0
        basis, hessenberg = np.empty((MOST_VECTORS + 1, len(x))), np.zeros((MOST_VECTORS + 1,) * 2)
        basis[0], history = x / weight / norm, list[Floats]()
        for m in range(1, MOST_VECTORS + 1):
            is_invariant = self._extend(basis, hessenberg, m, weight)
            history.append(np.pad(norm * _first_column(hessenberg[:m, :m]), (0, MOST_VECTORS - m)))
            gap = max((history[-1] - earlier for earlier in history[-4:]), key=np.linalg.norm)
            if is_invariant or (m > 4 and np.linalg.norm(gap) <= tol * max(norm, 1)):
                error = np.abs(gap[:m] @ basis[:m]) * (not is_invariant)
                size = (
                    self.comm.max(error.max(initial=0))
                    if self.relative
                    else self.comm.sum(error.sum())
                )
                y = history[-1][:m] @ basis[:m]
                if size <= tol and self.comm.min(int(np.isfinite(y).all())):
                    return y * weight, (error + 200 * EPSILON * np.abs(y)) * weight, m
            if is_invariant:
                break
        return None

    def _weights(self, x: Floats) -> Floats | None:
        """The usual size of each entry during the step; None if they grow too fast for it."""
        if not self.relative:
            return np.ones(len(x))
        weight, later = x + 1e-290, x
        try:
            for _ in range(6):
                later = self.shift * self.inverse.rough(later)
                weight = np.maximum(weight, np.abs(later))
                if self.comm.max(int((later < -1e-6 * weight).any())):
                    return None
        except ConvergenceError:
            return None
        return weight

    def _extend(self, basis: Floats, hessenberg: Floats, m: int, weight: Floats) -> bool:
        """Add vector m; True if the space is invariant, so that there is none."""
        scale = weight * self.comm.max(float(np.abs(basis[m - 1]).max(initial=0)))
        vector = self.inverse.solve(self.shift * basis[m - 1] * weight, scale)[0] / weight
        for _ in range(2):
            overlap = self.comm.sum(basis[:m] @ vector)
            vector -= overlap @ basis[:m]
            hessenberg[:m, m - 1] += overlap
        hessenberg[m, m - 1] = math.sqrt(self.comm.sum(float(vector @ vector)))
        basis[m] = vector / (hessenberg[m, m - 1] or 1.0)
        return bool(hessenberg[m, m - 1] <= 4 * EPSILON)


def _first_column(hessenberg: Floats) -> Floats:
    """Of exp(c (I - H^-1)), by squaring a Pade approximant written without H^-1, which is huge."""
    identity = np.eye(len(hessenberg))
    scaled, result = _SHIFTS / 2**_SQUARINGS * (hessenberg - identity), identity.astype(complex)
    with np.errstate(all="ignore"):
        for zero, pole in zip(*_pade(), strict=True):
            result = np.linalg.solve(
                hessenberg - scaled / pole, (hessenberg - scaled * zero) @ result
            )
        return np.nan_to_num(
            np.linalg.matrix_power(result.real, 2**_SQUARINGS)[:, 0], nan=1e100
        ).clip(-1e100, 1e100)


@cache
def _pade(degree: int = 5) -> tuple[Array, Array]:
    """The reciprocal zeros and the poles of the approximant of exp that vanishes at infinity."""
    total = 2 * degree - 1
    above = [math.comb(degree - 1, k) / math.perm(total, k) for k in range(degree)]
    below = [math.comb(degree, k) / math.perm(total, k) * (-1) ** k for k in range(degree + 1)]
    return np.append(np.roots(above), 0), np.roots(below[::-1])
