"""exp(t M) x by Arnoldi's method on A = (I - g M)^-1 (van den Eshof and Hochbruck, 2006).

Its cost grows only with the logarithm of the fastest rates, so it serves for stiff matrices and
long times. But A damps a fast rotation as it does a fast decay, and then the iterates agree on a
wrong vector. So a step stands only on its residual.

With A V = V H + h v e_m', the approximation y(s) = V exp(s (I - H^-1) / g) e_1 misses y' = M y by
c(s) (I - g M) v / g, where c(s) = h e_m' H^-1 V' y(s). No exp(s M) lengthens a vector in L1, so
integrating by parts bounds the error of y(t) + c(t) v by |v| (|c(0)| + int |c| / g + int |c'|).
That is small only once the fast modes have really died out, so the steps start short and grow.

The errors of the solves enter in the same way, so they count in proportion to a step's length over
g, whatever the rates. Once I - g M is singular to rounding, it is factored with no subtraction.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.options import option
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.linear.inverse import Inverse
from sparsenet.solvers.transient import uniformization
from sparsenet.solvers.transient.resolvent import Resolvent

MOST_VECTORS = 48  # of the Krylov basis of one step
SINGULAR_STEPS = 1e12  # of uniformization in one step, from which I - g M is singular to rounding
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
_FEW_VECTORS = 4  # a step that takes no more lies in a gap between two time scales
_LEAP = 64  # a step that is more than so many times the last one is a leap across such a gap
_MOST_MAGNIFIED = 1e3  # times the error of its solves, past which a step is not trusted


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
    return Propagator(matrix, relative=relative).through(x, times, tol, tries)


class Propagator:
    """Takes Krylov steps of changing lengths. It keeps the last length and the last factors, for a
    caller who goes on from where it ended. Every method is collective.

    If the law has `settled` for some time already, the first step tries to go the whole way.
    """

    def __init__(self, matrix: Metzler, *, relative: bool = False, settled: float = 0.0) -> None:
        self.matrix = matrix
        self.relative = relative
        self.early = _FIRST_STEPS / uniformization.fastest_rate(matrix)
        self.step = math.inf if settled else 8 * self.early  # the length to try next
        self.longest = max(self.early, settled)  # of the steps that succeeded
        self.too_long = math.inf  # the last leap that failed
        self.stepper: _Stepper | None = None

    def through(
        self, x: Floats, times: list[float], tol: float, tries: int
    ) -> Iterator[tuple[Floats, Floats]]:
        """As `propagate`."""
        matrix = self.matrix
        error: Floats = np.zeros(len(x))
        done = 0.0
        count = 0
        has_failed = False
        for time in times:
            if done < min(self.early, time):
                x, rounding = uniformization.propagate(matrix, x, min(self.early, time) - done)
                error = error + rounding * x
                done = min(self.early, time)
            tries += 1
            while done < time and matrix.comm.max(x.max(initial=0)) < 1e290:
                tries -= 1
                if tries < 0:
                    raise ConvergenceError(
                        f"the chain keeps moving too fast for long steps, at time {done:.3g}; use "
                        f"earlier times or a larger {option('tol')}"
                    )
                progress.report("stepping in time", done / times[-1])
                length = time - done if time - done < 1.5 * self.step else self.step
                # Half of the tolerance is shared out by length. The other half goes by count, as
                # the sum of these terms is 1/2, so that the short steps at the start have enough.
                share = length / times[-1] / 2 + 4 / ((count + 8) * (count + 9))
                found = self._advance(x, length, max(tol * share, _ROUNDING))
                if found is None:
                    self._shorten(length)
                    has_failed = True
                    continue
                y, more, vectors = found
                if self.relative and self.stepper:
                    error = self.stepper.carried(error, x, y, length)
                error = error + more
                x = np.maximum(y, 0) if self.relative else y
                count = count + 1
                done = time if length == time - done else done + length
                self._lengthen(length, vectors, has_failed)
                has_failed = False
            yield np.maximum(x, 0), error

    def _advance(self, x: Floats, length: float, tol: float) -> tuple[Floats, Floats, int] | None:
        """One step, with the last factors if they suit it. Those with no subtraction are costly,
        and serve a wide range of lengths while only a few modes are left."""
        stepper = self.stepper
        if stepper and math.isclose(length, stepper.step, rel_tol=0.3):
            return stepper.advance(x, length, tol)
        if stepper and stepper.resolvent and length <= 4 * stepper.step:
            found = stepper.advance(x, length, tol)
            if found:
                return found
        self.stepper = _Stepper(self.matrix, length, self.relative)
        return self.stepper.advance(x, length, tol)

    def _shorten(self, length: float) -> None:
        """After a step failed. A leap is halved on a logarithmic scale."""
        if length > _LEAP * self.longest:
            self.too_long = length
            self.step = math.sqrt(length) * math.sqrt(self.longest)
        else:
            self.step = length / 4

    def _lengthen(self, length: float, vectors: int, has_failed: bool) -> None:
        """After a step succeeded. Between two time scales the factor of growth is squared."""
        growth: float = next(factor for most, factor in _GROWTH if vectors <= most)
        if length > self.too_long:
            self.too_long = math.inf
        if vectors <= _FEW_VECTORS and not self.relative:
            last_growth = length / self.longest
            leap = min(last_growth * last_growth, math.sqrt(self.too_long / length))
            growth = max(growth, leap)
        elif has_failed:
            growth = 1
        self.step = max(self.step, length * growth)
        self.longest = max(self.longest, length)


class _Projection(NamedTuple):
    """The solution of the projected equation over a step, in the module's notation.

    end:      the coordinates of y at the end.
    last:     c / h there.
    residual: the bound on the error over h |v|, with its integrals taken from samples.
    gains:    for each vector of the basis, that same bound over the error of its solve.
    rounding: the relative rounding.
    """

    end: Floats
    last: float
    residual: float
    gains: Floats
    rounding: float


class _Stepper:
    """Takes Krylov steps of about one length. They share g, and so the factors of I - g M."""

    def __init__(self, matrix: Metzler, step: float, relative: bool) -> None:
        self.comm = matrix.comm
        self.step = step
        self.shift = _STEP_OVER_G / step
        self.relative = relative
        self.inverse = Inverse(matrix.shifted(-self.shift), uses=MOST_VECTORS)
        self.resolvent = None
        steps = uniformization.fastest_rate(matrix) * step
        if steps > 2 * SINGULAR_STEPS and not relative:
            self.resolvent = Resolvent(matrix, 1 / self.shift)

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
        solve_errors = np.zeros(MOST_VECTORS)
        noise = max(_ROUNDING, self.resolvent.error if self.resolvent else 0.0)
        tol = max(tol, _STEP_OVER_G * noise)
        for m in range(1, MOST_VECTORS + 1):
            solve_errors[m - 1] = self._extend(basis, hessenberg, m, weight)
            v = basis[m] * (norm * hessenberg[m, m - 1])
            allowed = tol / (self._size(v) or 1e-300)
            found = _projected(hessenberg[:m, :m], length * self.shift, allowed)
            if found:
                y = norm * (found.end @ basis[:m]) + found.last * v
                # The basis mixes the entries, so one that has decayed keeps the rounding of its
                # usual size.
                size = _MIXING * np.maximum(np.abs(y), 1.0) if self.relative else np.abs(y)
                error = found.residual * np.abs(v) + found.rounding * size
                if self.relative:
                    return y * weight, error * weight, m
                from_solves = norm * float(found.gains @ solve_errors[:m])
                if from_solves > max(tol, _MOST_MAGNIFIED * noise):
                    return None
                return y, error + from_solves * np.abs(x) / self._size(x), m
            if hessenberg[m, m - 1] <= 4 * EPSILON:  # the space is invariant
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

    def _extend(self, basis: Floats, hessenberg: Floats, m: int, weight: Floats) -> float:
        """One step of Arnoldi's method, orthogonalised twice, which adds vector m to the basis.
        Returns the L1 error of its solve."""
        b = basis[m - 1]
        vector: Floats
        error: Floats
        if self.resolvent:
            vector = self.resolvent.apply(np.maximum(b, 0)) - self.resolvent.apply(
                np.maximum(-b, 0)
            )
            error = self.resolvent.error * np.abs(b)
        else:
            scale = weight * self.comm.max(float(np.abs(b).max(initial=0)))
            vector, error = self.inverse.solve(self.shift * b * weight, scale)
            vector = vector / weight
        for _ in range(2):
            overlap = self.comm.sum(basis[:m] @ vector)
            vector -= overlap @ basis[:m]
            hessenberg[:m, m - 1] += overlap
        hessenberg[m, m - 1] = math.sqrt(self.comm.sum(float(vector @ vector)))
        basis[m] = vector / (hessenberg[m, m - 1] or 1.0)
        return self.comm.sum(float(error.sum()))


def _projected(hessenberg: Floats, span: float, allowed: float) -> _Projection | None:
    """Solve the projected equation over a step of length span * g. None if the bound on its
    `residual` is more than is `allowed`."""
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
        samples = [z]
        for _ in range(2**_SAMPLES):
            samples.append(short @ samples[-1])
        sizes = np.abs(samples)
        gains = sizes[0] + span * sizes.mean(axis=0) + np.abs(np.diff(samples, axis=0)).sum(axis=0)
        bound = float(gains[-1] + turns * sizes[:, -1].max())
        if bound <= allowed:
            end = np.linalg.matrix_power(short, 2**_SAMPLES) @ first
            return _Projection(end, float(samples[-1][-1]), bound, gains, _ROUNDING * 2**more)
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
