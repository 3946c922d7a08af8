"""The slowest eigenvalues of one irreducible block, each with an estimate of its error.

The estimate is that of first order: the residual, times the condition number that the left and
right eigenvectors give.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.engines import engine
from sparsenet.solvers.engines.arnoldi import Eigenproblem
from sparsenet.solvers.spectral.scaling import FACTOR_WORK, Operator, ScaledBlock

DENSE_BELOW = 600
_SPARE = 2  # eigenvalues beyond those wanted
_MOST_SCALINGS = 8
_MOST_MOVES = 8
_MOST_PROBES = 60
_FINE = 1e-13
_ROUGH = 1e-2
_PROBE = 5e-2


@dataclass(frozen=True, eq=False)
class Mode:
    value: complex
    error: float
    method: str
    vectors: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def decay(self) -> float:
        return -self.value.real

    @property
    def modulus_gap(self) -> float:
        """1 - |1 + value|: the share of the mode that one step of a transition matrix removes."""
        return (2 * self.decay - abs(self.value) ** 2) / (1 + abs(1 + self.value))


def by_decay(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: (float(f"{mode.decay:.11e}"), -mode.value.imag))


class Search:
    """`library` names the engine whose Krylov method is used. Everything is collective."""

    def __init__(self, block: ScaledBlock, count: int, tol: float, library: str) -> None:
        self.block = block
        self.count = count
        self.tol = tol
        self.library = library
        size = block.rates.size
        self.wanted = min(count + _SPARE, size - 3)
        self.is_dense = size < max(DENSE_BELOW, min(4 * count, 3000))
        is_whole = block.comm.size == 1
        self.can_factorize = is_whole and bool(gth.affordable_band(block.rates, FACTOR_WORK))

    def slowest(self) -> list[Mode]:
        """By rate of decay; at least the first `count`, if the block has so many."""
        stay = 0.0 if self.is_dense else self.block.longest_stay()
        modes = self._slowest()
        # The reciprocals of the eigenvalues sum to Kemeny's constant, which is about any such stay
        # at least. That holds whatever a Krylov method has missed.
        if (modes[0].decay - modes[0].error) * stay > 4 * self.block.rates.size:
            raise ConvergenceError(
                f"a set of states holds the chain for a time of {stay:.0e}, so the gap is too "
                "small to be found beside the rates"
            )
        return modes

    def _slowest(self) -> list[Mode]:
        best = found = self._first()
        for _ in range(0 if self.block.is_symmetric else _MOST_SCALINGS):
            worst = next((mode for mode in found[: self.count] if not self._is_sharp(mode)), None)
            if worst is None or worst.vectors is None or self._is_lost(worst):
                break
            self.block = self.block.rebalanced(*worst.vectors)
            try:
                found = by_decay(self._again(found[0]))
            except ConvergenceError:
                break
            best = min(best, found, key=self._merit)
        if self.is_dense or self.block.is_symmetric or not self.can_factorize:
            return best
        # By Gershgorin, an eigenvalue that decays no faster than g has |Im|^2 <= 2 g max_rate.
        last = best[: self.count][-1].decay
        return by_decay(
            self._along(
                best, lambda t: 1j * t, (2 * last * self.block.max_rate) ** 0.5, last, "decay"
            )
        )

    def subdominant(self, modes: list[Mode]) -> Mode:
        """Of a transition matrix: the mode of greatest modulus, given the `slowest`."""
        least = min(mode.modulus_gap for mode in modes)
        loop = 1 - self.block.max_rate
        if self.is_dense or (self.block.is_symmetric and 2 * loop >= least):
            pass
        elif not self.can_factorize:
            modes = modes + self._measured(self.block.moved(0.0, 1.0), "LM", lambda x: x - 1)
        elif self.block.is_symmetric:
            modes = modes + self._closing_in(-2.0)
        else:
            # The discs of Gershgorin leave the unit circle as the loops grow.
            top = math.acos(max(1 - least / loop, -1)) if loop > 0 else math.pi
            modes = self._along(
                modes,
                lambda t: cmath.exp(1j * t) - 1,
                min(1.5 * top, math.pi),
                least,
                "modulus_gap",
            )
        return min(modes, key=lambda mode: mode.modulus_gap)

    def _is_lost(self, mode: Mode) -> bool:
        """Whether it is so near 0 that the rounding of the rates alone takes its digits."""
        return self.tol * abs(mode.value) < mode.error < 10 * _FINE * self.block.max_rate

    def _is_sharp(self, mode: Mode) -> bool:
        return mode.error <= min(self.tol, 1e-9) * abs(mode.decay)

    def _merit(self, modes: list[Mode]) -> tuple[float, ...]:
        errors = [mode.error / abs(mode.decay or 1e-300) for mode in modes[: self.count]]
        return (max(errors[0], self.tol), sum(e > self.tol for e in errors), max(errors))

    def _first(self) -> list[Mode]:
        found: list[Mode] = []
        failure = ConvergenceError("no eigenvalue converged")
        for route in self._routes():
            try:
                found = self._sharper(found, route(found))
            except ConvergenceError as error:
                failure = error
            if found and all(map(self._is_sharp, by_decay(found)[: self.count])):
                break
        if not found:
            raise failure
        return by_decay(found)

    def _routes(self) -> Iterator[Callable[[list[Mode]], list[Mode]]]:
        if self.is_dense or not self.can_factorize:
            yield lambda _: self._direct()
        else:
            yield lambda _: self._closing_in(1e-10 * self.block.max_rate)
        yield self._inverted

    def _sharper(self, first: list[Mode], second: list[Mode]) -> list[Mode]:
        """The inverse is right on the small eigenvalues, and the matrix itself on the large."""
        if not first:
            return second
        if not self.is_dense:
            return min(by_decay(first), by_decay(_merged(first, second)), key=self._merit)
        ordered = (
            sorted(ms, key=lambda m: (float(f"{abs(m.value):.9e}"), m.value.imag))
            for ms in (first, second)
        )
        return [
            b if b.error < min(a.error, abs(b.value) / 8) else a
            for a, b in zip(*ordered, strict=True)
        ]

    def _again(self, slowest: Mode) -> list[Mode]:
        if self.is_dense or not self.can_factorize:
            return self._direct()
        return self._closing_in(-slowest.decay / 2)

    def _direct(self) -> list[Mode]:
        # ARPACK multiplies its start by the matrix, which would wipe out an eigenvalue near 0.
        shift = 0.0 if self.is_dense else self.block.max_rate
        moved = self.block.moved(shift - 3 * self.block.max_rate, shift)
        found = self._measured(moved, "LR", lambda x: x - shift)
        if self.is_dense and self.block.null is not None:
            found.remove(min(found, key=lambda mode: abs(mode.value + 3 * self.block.max_rate)))
        return found

    def _inverted(self, known: list[Mode]) -> list[Mode]:
        lost = sum(map(self._is_lost, known))
        inverse, noise = self.block.inverse(may_iterate=not lost)
        found = self._measured(inverse, "LM", lambda x: 1 / (x or -1e-300), noise, wanted=lost)
        if self.is_dense and self.block.null is not None:
            found.remove(max(found, key=lambda mode: abs(mode.value)))
        return found

    def _closing_in(self, shift: complex) -> list[Mode]:
        """The modes nearest to `shift`. Where they crowd, it moves up to them until they part."""
        for _ in range(_MOST_MOVES):
            inverse = self.block.resolvent(shift)
            with suppress(ConvergenceError):
                return self._measured(inverse, "LM", lambda x, s=shift: s + 1 / x, restarts=8)  # type: ignore[misc]
            nearest = self._pairs(inverse, False, 1, "LM", _ROUGH, isinstance(shift, complex))[0][0]
            step = complex((1 - 3 * _ROUGH) / nearest)
            shift += (
                step if isinstance(shift, complex) or abs(step.imag) > abs(step.real) else step.real
            )
        raise ConvergenceError("the slowest eigenvalues are too crowded to part")

    def _along(
        self,
        modes: list[Mode],
        path: Callable[[float], complex],
        end: float,
        width: float,
        depth: str,
    ) -> list[Mode]:
        """Add the modes whose `depth` is under `width`, in discs that sweep along a path."""
        known = max(abs(mode.value) for mode in modes)
        at = max(known, width)
        for _ in range(_MOST_PROBES):
            shift = complex(path(min(at, end)))
            step = 1 / self._pairs(self.block.resolvent(shift), False, 1, "LM", _PROBE, True)[0][0]
            nearest = Mode(shift + step, 2 * _PROBE * abs(step), "")
            radius = abs(step)
            if (
                getattr(nearest, depth) < width + nearest.error
                and abs(nearest.value) > known + nearest.error
            ):
                found = self._closing_in(shift)
                radius = max(abs(mode.value - shift) for mode in found)
                found += [
                    replace(m, value=m.value.conjugate())
                    for m in found
                    if abs(m.value.imag) > m.error
                ]
                modes = modes + _new([m for m in found if not self._is_lost(m)], modes)
            if at >= end:
                return modes
            at += math.sqrt(max(radius**2 - width**2, radius**2 / 2))
        raise ConvergenceError(
            "too many eigenvalues lie along the edge of the spectrum to rank them"
        )

    def _pairs(
        self,
        operator: Operator,
        left: bool,
        count: int,
        which: str,
        tol: float,
        is_complex: bool,
        restarts: int = 1000,
    ) -> tuple[Array, Array, str]:
        rates = self.block.rates
        progress.report(f"finding eigenvalues of {rates.size:,} states")
        start = self.block.project(np.random.default_rng(rates.first).standard_normal(rates.owned))
        problem = Eigenproblem(
            rates.comm,
            lambda x: operator(x, left),
            start * (1 + 0j if is_complex else 1),
            self.block.is_symmetric and not is_complex,
        )
        return engine.eigenpairs(self.library, problem, count, which, tol, restarts)

    def _both_sides(
        self, operator: Operator, which: str, restarts: int, wanted: int
    ) -> tuple[Array, Array, Array, str]:
        """Eigenvalues; and right and left eigenvectors as columns, with y x = 1."""
        block = self.block
        if self.is_dense:
            matrix = np.array([operator(column, False) for column in np.eye(block.rates.size)]).T
            if not np.isfinite(matrix).all():
                raise ConvergenceError("the rates span more than a double can represent")
            if block.is_symmetric:
                values, right = np.linalg.eigh((matrix + matrix.T) / 2)
                return values, right, right, "dense"
            values, right = np.linalg.eig(matrix)
            return values, right, np.linalg.pinv(right, 1e-300).T, "dense"
        is_complex = np.iscomplexobj(operator(np.zeros(block.rates.owned), False))
        options = (which, _FINE, is_complex, restarts)
        values, right, method = self._pairs(operator, False, wanted, *options)
        if block.is_symmetric and not is_complex:
            return values, right, right, method
        others, left, _ = self._pairs(
            operator,
            True,
            min(wanted + 2 * (wanted == self.wanted), block.rates.size - 3),
            *options,
        )
        duals = np.empty(right.shape, complex)
        for i, value in enumerate(values):
            apart = np.abs(others - value)
            near = left[:, apart <= apart.min() + 1e-9 * abs(value)]
            gram, overlap = (block.comm.sum(near.T @ other) for other in (near.conj(), right[:, i]))
            dual = near @ np.linalg.lstsq(gram, overlap, rcond=1e-10)[0].conj()
            duals[:, i] = dual / (block.dot(dual, right[:, i]) or 1e-150)
        return values, right, duals, method

    def _measured(
        self,
        operator: Operator,
        which: str,
        back: Callable[[complex], complex],
        noise: Callable[[float], float] | None = None,
        restarts: int | None = None,
        wanted: int = 0,
    ) -> list[Mode]:
        """`back` takes the operator's eigenvalues to B's. With `noise` the operator is B's inverse
        to that error, and the residual is its own; otherwise the residual is B's."""
        block = self.block
        modes = []
        restarts = restarts or (8 if self.can_factorize else 300)
        with np.errstate(all="ignore"):
            values, right, left, method = self._both_sides(
                operator, which, restarts, wanted or self.wanted
            )
            for theta, x, y in zip(values.astype(complex).tolist(), right.T, left.T, strict=True):
                value = back(theta)
                size = block.norm(y)
                if noise is None:
                    error = size * block.norm(block.apply(x) - value * x) + block.rounding(x, y)
                else:
                    slack = block.norm(operator(x, False) - theta * x) + noise(np.abs(values).max())
                    error = size * slack * abs(value) * abs(value)
                error = math.inf if math.isnan(error) else error + 2 * EPSILON * abs(value)
                modes.append(Mode(value, float(error), method, (x, y)))
        return modes


def _merged(direct: list[Mode], inverted: list[Mode]) -> list[Mode]:
    """The inverse's modes that stand above its noise, and the direct ones that it lacks.

    A direct one that is lost in its own noise is no slower than the inverse's slowest.
    """
    modes = []
    rest = list(direct)
    for mode in (mode for mode in inverted if 8 * mode.error < abs(mode.value)):
        twin = min(rest, key=lambda other: abs(other.value - mode.value), default=mode)
        if twin is not mode and abs(twin.value - mode.value) <= 4 * (twin.error + mode.error):
            rest.remove(twin)
            mode = min(mode, twin, key=lambda either: either.error)
        modes.append(mode)
    for mode in rest:
        is_noise = bool(modes) and mode.decay < mode.error
        modes.append(
            replace(mode, value=complex(-mode.error), error=2 * mode.error) if is_noise else mode
        )
    return modes


def _new(found: list[Mode], known: list[Mode]) -> list[Mode]:
    fresh: list[Mode] = []
    for mode in found:
        gaps = (
            abs(mode.value - o.value) - min(mode.error + o.error, 1e-3 * abs(o.value))
            for o in known + fresh
        )
        fresh += [mode] * (min(gaps) > 1e-9 * abs(mode.value))
    return fresh
