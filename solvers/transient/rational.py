"""exp(t M) x by Arnoldi's method on A = (I - g M)^-1 (van den Eshof and Hochbruck, 2006).

Its cost grows only with the logarithm of the fastest rates, so it serves for stiff matrices and
long times. But A damps a fast rotation as it does a fast decay, and then the iterates agree on a
wrong vector. So a step stands only on its residual.

With A V = V H + h v e_m', the approximation y(s) = V exp(s (I - H^-1) / g) e_1 misses y' = M y by
c(s) (I - g M) v / g, where c(s) = h e_m' H^-1 V' y(s). No exp(s M) lengthens a vector in L1, so
integrating by parts bounds the error of y(t) + c(t) v by |v| (|c(0)| + int |c| / g + int |c'|).
That is small only once the fast modes have really died out, so the steps start short and grow.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.solvers.transient import uniformization

MOST_VECTORS = 48  # of the Krylov basis of one step
_STEP_OVER_G = 12.0  # the length of a step, over g
_SAMPLES = 8  # the residual is sampled 2^_SAMPLES times in a step
_FIRST_STEPS = 500  # of uniformization, which let the fastest modes die out
_ROUNDING = 200 * EPSILON  # the relative error that rounding leaves in one step
_MIXING = 20  # the factor on that, for each entry against its own size
_SMALL_SHARE = 1e-11  # a relative error that is carried through a step without a solve
_ROUGH = 1e-6  # the tolerance with which a larger one is carried
# Pairs (vectors, factor): after a step that took at most so many vectors, the next is longer by
# that factor.
_GROWTH = ((16, 32), (32, 8), (42, 2), (MOST_VECTORS, 1))


def most_tries(matrix: Metzler) -> int:
    """The budget of steps, failed ones included: about a minute's work."""
    return min(max(4_000_000 // matrix.size, 60), 1500)


def propagate(
    matrix: Metzler, x: Floats, times: list[float], tol: float, *, relative: bool, tries: int
) -> Iterator[tuple[Floats, Floats]]:
    """exp(t M) x for x >= 0 at increasing times, with an estimate of each entry's error.
    Collective.

    If `relative`, `tol` applies to each entry relative to its usual size during a step, and else to
    the L1 norm. Raises ConvergenceError after so many `tries` at a step, and one more for each
    time.
    """
    early = _FIRST_STEPS / uniformization.fastest_rate(matrix)
    error: Floats = np.zeros(len(x))
    done = 0.0
    step = 8 * early
    count = 0
    stepper = None
    has_failed = False
    for time in times:
        if done < min(early, time):
            x, rounding = uniformization.propagate(matrix, x, min(early, time) - done)
            error = error + rounding * x
            done = min(early, time)
        tries += 1
        while done < time and matrix.comm.max(x.max(initial=0)) < 1e290:
            tries -= 1
            if tries < 0:
                raise ConvergenceError(
                    f"the chain keeps moving too fast for long steps, at time {done:.3g}; use "
                    f"earlier times or a larger {option('tol')}"
                )
            progress.report("stepping in time", done / times[-1])
            length = time - done if time - done < 1.5 * step else step
            if stepper is None or not math.isclose(length, stepper.step, rel_tol=0.3):
                stepper = _Stepper(matrix, length, relative)
            # Half of the tolerance is shared out by length. The other half goes by count, as the
            # sum of these terms is 1/2, so that the short steps at the start have enough.
            share = length / times[-1] / 2 + 4 / ((count + 8) * (count + 9))
            found = stepper.advance(x, length, max(tol * share, _ROUNDING))
            if found is None:
                step = length / 4
                has_failed = True
                continue
            y, more, vectors = found
            if relative:
                error = stepper.carried(error, x, y, length)
            error = error + more
            x = np.maximum(y, 0) if relative else y
            count = count + 1
            done = time if length == time - done else done + length
            growth = next(factor for most, factor in _GROWTH if vectors <= most)
            step = max(step, length * (1 if has_failed else growth))
            has_failed = False
        yield np.maximum(x, 0), error


class _Stepper:
    """Takes Krylov steps of about one length. They share g, and so the factors of I - g M."""

    def __init__(self, matrix: Metzler, step: float, relative: bool) -> None:
        self.comm = matrix.comm
        self.step = step
        self.shift = _STEP_OVER_G / step
        self.relative = relative
        self.inverse = Inverse(matrix.shifted(-self.shift), uses=MOST_VECTORS)

    def advance(self, x: Floats, length: float, tol: float) -> tuple[Floats, Floats, int] | None:
        """exp(length M) x, the error of each entry, and the number of vectors used. None if the
        step is too long to meet `tol`."""
        weight = self._weights(x)
        if weight is None:
            return None
        norm = math.sqrt(self.comm.sum(float(np.square(x / weight).sum())))
        if norm == 0:
            return x, 0 * x, 0
        basis = np.empty((MOST_VECTORS + 1, len(x)))
        hessenberg = np.zeros((MOST_VECTORS + 1,) * 2)
        basis[0] = x / weight / norm
        for m in range(1, MOST_VECTORS + 1):
            is_invariant = self._extend(basis, hessenberg, m, weight)
            v = basis[m] * (norm * hessenberg[m, m - 1])
            allowed = max(tol, _STEP_OVER_G * _ROUNDING) / (self._size(v) or 1e-300)
            found = _projected(hessenberg[:m, :m], length * self.shift, allowed)
            if found:
                u, last, residual, rounding = found
                y = norm * (u @ basis[:m]) + last * v
                # The basis mixes the entries, so one that has decayed keeps the rounding of its
                # usual size.
                size = _MIXING * np.maximum(np.abs(y), 1.0) if self.relative else np.abs(y)
                return y * weight, (residual * np.abs(v) + rounding * size) * weight, m
            if is_invariant:
                break
        return None

    def carried(self, error: Floats, x: Floats, y: Floats, length: float) -> Floats:
        """What the `error` of x becomes in a step to y: exp(length M) error, or a little more.

        That matrix has no negative entry, so it keeps an error that is a share of x the same share.
        """
        share = self.comm.max(float((error / (x + 1e-290)).max(initial=0)))
        found = self.advance(error, length, _ROUGH) if share > _SMALL_SHARE else None
        proportional = share * (np.abs(y) + 1e-290)
        return np.minimum(np.abs(found[0]) + found[1], proportional) if found else proportional

    def _size(self, v: Floats) -> float:
        """The norm of the tolerance: the maximum if it is relative, and else L1."""
        size = np.abs(v)
        return self.comm.max(size.max(initial=0)) if self.relative else self.comm.sum(size.sum())

    def _weights(self, x: Floats) -> Floats | None:
        """The usual size of each entry during the step; None if they grow too fast for it."""
        if not self.relative:
            return np.ones(len(x))
        weight = x + 1e-290
        later = x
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
        """One step of Arnoldi's method, orthogonalised twice, which adds vector m to the basis.
        Returns True if the space is invariant, so that there is no such vector."""
        scale = weight * self.comm.max(float(np.abs(basis[m - 1]).max(initial=0)))
        vector = self.inverse.solve(self.shift * basis[m - 1] * weight, scale)[0] / weight
        for _ in range(2):
            overlap = self.comm.sum(basis[:m] @ vector)
            vector -= overlap @ basis[:m]
            hessenberg[:m, m - 1] += overlap
        hessenberg[m, m - 1] = math.sqrt(self.comm.sum(float(vector @ vector)))
        basis[m] = vector / (hessenberg[m, m - 1] or 1.0)
        return bool(hessenberg[m, m - 1] <= 4 * EPSILON)


def _projected(
    hessenberg: Floats, span: float, allowed: float
) -> tuple[Floats, float, float, float] | None:
    """Solve the projected equation over a step of length span * g, in the module's notation.

    Returns the coordinates of y at its end; c / h there; the bound on the error over h |v|, with
    its integrals taken from samples; and the relative rounding. None if that bound is more than is
    `allowed`.
    """
    first = np.eye(len(hessenberg))[0]
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        z = np.linalg.solve(hessenberg, first)
        if not abs(z[-1]) <= allowed:
            return None
        rates = span * (1 - 1 / np.linalg.eigvals(hessenberg))
        # The angle through which a mode turns before it dies out.
        turns = float((np.abs(rates.imag) / np.maximum(-rates.real, 1)).max())
        fastest = np.abs(rates.imag[rates.real > -40]).max(initial=1)
        # Halve the Pade step so many more times, until it resolves the fastest lasting rotation.
        more = min(max(math.ceil(math.log2(5 * fastest + 1)) - _SAMPLES, 0), 40)
        short = _short_step(hessenberg, span / 2 ** (_SAMPLES + more))
        short = np.linalg.matrix_power(short, 2**more)
        c = [z[-1]]
        for _ in range(2**_SAMPLES):
            z = short @ z
            c.append(z[-1])
        sizes = np.abs(c)
        bound = sizes[0] + span * sizes.mean() + np.abs(np.diff(c)).sum() + turns * sizes.max()
        if bound <= allowed:
            u = np.linalg.matrix_power(short, 2**_SAMPLES) @ first
            return u, float(z[-1]), float(bound), _ROUNDING * 2**more
    return None


def _short_step(hessenberg: Floats, span: float) -> Floats:
    """exp(span (I - H^-1)), by a Pade approximant written without H^-1, which may be huge."""
    identity = np.eye(len(hessenberg))
    scaled = span * (hessenberg - identity)
    result = identity.astype(complex)
    for zero, pole in zip(*_pade(), strict=True):
        result = np.linalg.solve(hessenberg - scaled / pole, (hessenberg - scaled * zero) @ result)
    return result.real


@cache
def _pade(degree: int = 5) -> tuple[Array, Array]:
    """The reciprocal zeros and the poles of the approximant of exp that vanishes at infinity."""
    total = 2 * degree - 1
    above = [math.comb(degree - 1, k) / math.perm(total, k) for k in range(degree)]
    below = [math.comb(degree, k) / math.perm(total, k) * (-1) ** k for k in range(degree + 1)]
    return np.append(np.roots(above), 0), np.roots(below[::-1])
