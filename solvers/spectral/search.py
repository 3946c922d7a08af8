"""The slowest eigenvalues of one irreducible block, each with an estimate of its error.

The estimate is that of first order: the residual, times the condition number that the left and
right eigenvectors give. B is the scaled block of `scaling`. A small B is solved densely, one that
can be factored by shift and invert, and any other by a Krylov method on B itself.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core import progress
from sparsenet.core.errors import ConvergenceError
from sparsenet.core.kernels.compiled import Array
from sparsenet.solvers import gth
from sparsenet.solvers.balance import EPSILON
from sparsenet.solvers.engines import engine
from sparsenet.solvers.engines.arnoldi import Eigenproblem
from sparsenet.solvers.spectral.modes import Mode, allowing_for_defects, by_decay, merged, not_among
from sparsenet.solvers.spectral.scaling import FACTOR_WORK, Operator, ScaledBlock

_DENSE_BELOW = 600  # states, under which all the eigenvalues are found densely
_MOST_SCALINGS = 8  # of the block, to improve the condition of its eigenvalues
_MOST_MOVES = 8  # of a shift towards a cluster of eigenvalues
_MOST_PROBES = 60  # shifts along the edge of the spectrum
_PROBED_STATES = 2_000_000  # a small block may have more, until they times its states are so many
_FINE = 1e-13  # the eigensolver's relative tolerance for eigenvalues that are reported
_ROUGH = 1e-2  # its tolerance for one that only says where to move a shift
_PROBE = 5e-2  # its tolerance for the eigenvalue nearest to a probe
_MATCH = 5e-3  # within this share of its distance from the probe, that is a known eigenvalue


class ModeSearch:
    """The search for the `count` slowest modes of a block, to the relative error `tol`.

    So many `spare` ones are computed besides. `library` names the engine whose Krylov method is
    used. Every method is collective.
    """

    def __init__(
        self, block: ScaledBlock, count: int, spare: int, tol: float, library: str
    ) -> None:
        self.block = block
        self.spare = spare
        self.count = count
        self.tol = tol
        self.library = library
        size = block.rates.size
        self.wanted = min(count + spare, size - 3)
        self.is_dense = size < max(_DENSE_BELOW, min(4 * count, 3000))
        is_whole = block.comm.size == 1
        self.can_factorize = is_whole and bool(gth.affordable_band(block.rates, FACTOR_WORK))

    def slowest(self) -> list[Mode]:
        """The nonzero eigenvalues by rate of decay: at least the first `count`, if the block has so
        many.

        It solves, rescales for as long as an eigenvalue is inaccurate, and then looks for slow
        modes that rotate fast, which shift and invert near 0 would miss.
        """
        found = self._first_modes()
        if self._may_gain_by_balancing(found):
            first = self.block
            self.block = first.balanced()
            with suppress(ConvergenceError):
                again = by_decay(self._after_rescaling(1e-10 * first.max_rate))
                if self._badness(again) < self._badness(found):
                    found = again
                    first = self.block
            self.block = first
        best = found
        for _ in range(0 if self.block.is_symmetric else _MOST_SCALINGS):
            worst = next(
                (mode for mode in found[: self.count] if not self._is_accurate(mode)), None
            )
            if worst is None or worst.vectors is None or self._is_in_rounding(worst):
                break
            self.block = self.block.rebalanced(*worst.vectors)
            try:
                found = by_decay(self._after_rescaling(-found[0].decay / 2))
            except ConvergenceError:
                break
            is_gain = 10 * self._badness(found)[-1] < self._badness(best)[-1]
            best = min(best, found, key=self._badness)
            # A defective eigenvalue gains nothing by any scaling.
            if not is_gain and self._is_accurate(best[0]) and self._badness(best)[-1] < _ROUGH:
                break
        if self.is_dense or self.block.is_symmetric or not self.can_factorize:
            return best
        # By Gershgorin, an eigenvalue that decays no faster than g has |Im|^2 <= 2 g max_rate.
        last = best[: self.count][-1].decay
        height = (2 * last * self.block.max_rate) ** 0.5
        return by_decay(self._sweep_edge(best, lambda t: 1j * t, height, last, lambda m: m.decay))

    def subdominant(self, modes: list[Mode]) -> Mode:
        """For the transition matrix I + Q, the mode of greatest modulus other than 1. `modes` are
        the `slowest`; the others that could win lie near the unit circle."""
        least = min(mode.modulus_gap for mode in modes)
        loop = 1 - self.block.max_rate  # the least chance of staying in a state
        if self.is_dense or (self.block.is_symmetric and 2 * loop >= least):
            pass  # all are known, or by Gershgorin none is near enough to -1
        elif not self.can_factorize:
            modes = modes + self._modes_of(self.block.moved(0.0, 1.0), "LM", lambda x: x - 1)
        elif self.block.is_symmetric:
            modes = modes + self._nearest_to(-2.0)
        else:
            # The discs of Gershgorin leave the unit circle as the loops grow.
            top = math.acos(max(1 - least / loop, -1)) if loop > 0 else math.pi
            modes = self._sweep_edge(
                modes,
                lambda t: cmath.exp(1j * t) - 1,
                min(1.5 * top, math.pi),
                least,
                lambda mode: mode.modulus_gap,
            )
        return min(modes, key=lambda mode: mode.modulus_gap)

    def _may_gain_by_balancing(self, modes: list[Mode]) -> bool:
        if self.block.is_symmetric or not self.can_factorize:
            return False
        return not all(self._is_accurate(m) or self._is_in_rounding(m) for m in modes[: self.count])

    def _is_in_rounding(self, mode: Mode) -> bool:
        """Whether it is so near 0 that the rounding of the rates alone takes its digits."""
        return self.tol * abs(mode.value) < mode.error < 10 * _FINE * self.block.max_rate

    def _is_accurate(self, mode: Mode) -> bool:
        return mode.error <= min(self.tol, 1e-9) * abs(mode.decay)

    def _badness(self, modes: list[Mode]) -> tuple[float, ...]:
        """A key by which the better of two lists is the lesser: the relative error of the gap, then
        the number of modes that miss the tolerance, then the greatest relative error."""
        errors = [mode.error / abs(mode.decay or 1e-300) for mode in modes[: self.count]]
        return (max(errors[0], self.tol), sum(e > self.tol for e in errors), max(errors))

    def _first_modes(self) -> list[Mode]:
        """The modes under the first scaling: from B, and if they are inaccurate from its inverse
        too."""
        found: list[Mode] = []
        failure = ConvergenceError("no eigenvalue converged")
        for route in self._routes():
            try:
                found = self._best_of(found, route(found))
            except ConvergenceError as error:
                failure = error
            if found and all(map(self._is_accurate, by_decay(found)[: self.count])):
                break
        if not found:
            raise failure
        return by_decay(found)

    def _routes(self) -> Iterator[Callable[[list[Mode]], list[Mode]]]:
        """The ways to get modes, in order. Each takes the modes that are known so far."""
        if self.is_dense or not self.can_factorize:
            yield lambda _: self._direct()
        else:
            yield lambda _: self._nearest_to(1e-10 * self.block.max_rate)
        yield self._inverted

    def _best_of(self, first: list[Mode], second: list[Mode]) -> list[Mode]:
        """Combine the modes of B with those of its inverse. The inverse is right on the small
        eigenvalues, and B itself on the large."""
        if not first:
            return second
        if not self.is_dense:
            return min(by_decay(first), by_decay(merged(first, second)), key=self._badness)
        ordered = (
            sorted(ms, key=lambda m: (float(f"{abs(m.value):.9e}"), m.value.imag))
            for ms in (first, second)
        )
        return [
            b if b.error < min(a.error, abs(b.value) / 8) else a
            for a, b in zip(*ordered, strict=True)
        ]

    def _after_rescaling(self, shift: float) -> list[Mode]:
        if self.is_dense or not self.can_factorize:
            return self._direct()
        return self._nearest_to(shift)

    def _direct(self) -> list[Mode]:
        """The rightmost eigenvalues of B itself. The zero eigenvalue is moved to the left of all
        others."""
        # ARPACK multiplies its start by the matrix, which would wipe out an eigenvalue near 0.
        shift = 0.0 if self.is_dense else self.block.max_rate
        moved = self.block.moved(shift - 3 * self.block.max_rate, shift)
        found = self._modes_of(moved, "LR", lambda x: x - shift)
        if self.is_dense and self.block.null is not None:
            found.remove(min(found, key=lambda mode: abs(mode.value + 3 * self.block.max_rate)))
        return found

    def _inverted(self, known: list[Mode]) -> list[Mode]:
        """The eigenvalues of least modulus, from the inverse of B. If some that are `known` are
        lost in rounding, it finds just so many, and by elimination only."""
        lost = sum(map(self._is_in_rounding, known))
        inverse, noise = self.block.inverse(may_iterate=not lost)
        found = self._modes_of(inverse, "LM", lambda x: 1 / (x or -1e-300), noise, wanted=lost)
        if self.is_dense and self.block.null is not None:
            found.remove(max(found, key=lambda mode: abs(mode.value)))
        return found

    def _nearest_to(self, shift: complex) -> list[Mode]:
        """The modes nearest to `shift`, by shift and invert. If they are too crowded for that to
        converge, the shift moves towards them, which spreads them out."""
        for _ in range(_MOST_MOVES):
            inverse = self.block.resolvent(shift)
            with suppress(ConvergenceError):
                return self._modes_of(inverse, "LM", lambda x, s=shift: s + 1 / x, restarts=8)  # type: ignore[misc]
            nearest = self._dominant(inverse, _ROUGH, isinstance(shift, complex))
            step = complex((1 - 3 * _ROUGH) / nearest)
            if isinstance(shift, complex) or abs(step.imag) > abs(step.real):
                shift += step
            else:
                shift += step.real  # real factors cost less
        raise ConvergenceError("the slowest eigenvalues are too crowded to part")

    def _sweep_edge(
        self,
        modes: list[Mode],
        path: Callable[[float], complex],
        end: float,
        width: float,
        depth: Callable[[Mode], float],
    ) -> list[Mode]:
        """Add the modes whose `depth` inside the edge of the spectrum is under `width`.

        The edge is path(t) for t up to `end`. At each probe the nearest eigenvalue is found
        roughly, and then accurately if it could matter. The next probe goes as far as the disc that
        this has cleared allows.
        """
        known = max(abs(mode.value) for mode in modes)
        at = max(known, width)
        for _ in range(max(_MOST_PROBES, _PROBED_STATES // self.block.rates.size)):
            shift = complex(path(min(at, end)))
            step = 1 / self._dominant(self.block.resolvent(shift), _PROBE, True)
            nearest = Mode(shift + step, 2 * _PROBE * abs(step), "")
            radius = abs(step)
            # A mode just outside the disc of the known ones may rotate, and so be slower.
            is_known = abs(nearest.value) + nearest.error < known or any(
                abs(nearest.value - mode.value) < _MATCH * radius for mode in modes
            )
            if depth(nearest) < width + nearest.error and not is_known:
                found = self._nearest_to(shift)
                radius = max(abs(mode.value - shift) for mode in found)
                found += [replace(m, value=m.value.conjugate()) for m in found if m.rotates]
                modes = modes + not_among([m for m in found if not self._is_in_rounding(m)], modes)
                width = min(width, sorted(map(depth, modes))[: self.count][-1])
            if at >= end:
                return modes
            at += math.sqrt(max(radius**2 - width**2, radius**2 / 2))
        raise ConvergenceError(
            "too many eigenvalues lie along the edge of the spectrum to rank them"
        )

    def _dominant(self, operator: Operator, tol: float, is_complex: bool) -> complex:
        """The operator's eigenvalue of greatest modulus."""
        values, _, _ = self._eigenpairs(operator, False, 1, "LM", tol, is_complex)
        return values[0]

    def _eigenpairs(
        self,
        operator: Operator,
        left: bool,
        count: int,
        which: str,
        tol: float,
        is_complex: bool,
        restarts: int = 1000,
    ) -> tuple[Array, Array, str]:
        """`engine.eigenpairs` of the operator, or if `left` of its transpose, from a random
        start."""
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
        """The operator's eigenvalues; its right and left eigenvectors as columns, with y x = 1 for
        each pair; and the name of the method."""
        block = self.block
        if self.is_dense:
            matrix = np.array([operator(column, False) for column in np.eye(block.rates.size)]).T
            if not np.isfinite(matrix).all():
                raise ConvergenceError("the rates span more than a double can represent")
            if block.is_symmetric:
                values, right = np.linalg.eigh((matrix + matrix.T) / 2)
                return values, right, right, "dense"
            values, right = np.linalg.eig(matrix)
            try:
                return values, right, np.linalg.inv(right).T, "dense"
            except np.linalg.LinAlgError:  # a defective eigenvalue
                return values, right, np.linalg.pinv(right, 1e-300).T, "dense"
        is_complex = np.iscomplexobj(operator(np.zeros(block.rates.owned), False))
        options = (which, _FINE, is_complex, restarts)
        values, right, method = self._eigenpairs(operator, False, wanted, *options)
        if block.is_symmetric and not is_complex:
            return values, right, right, method
        # More on the left, lest the two lists end at different members of a cluster.
        left_count = wanted + self.spare if wanted == self.wanted else wanted
        left_count = min(left_count, block.rates.size - 3)
        others, left, _ = self._eigenpairs(operator, True, left_count, *options)
        # Match each right vector with the left ones of the nearest eigenvalue. If that is repeated,
        # the shortest combination of them is taken.
        duals = np.empty(right.shape, complex)
        for i, value in enumerate(values):
            apart = np.abs(others - value)
            near = left[:, apart <= apart.min() + 1e-9 * abs(value)]
            gram, overlap = (block.comm.sum(near.T @ other) for other in (near.conj(), right[:, i]))
            dual = near @ np.linalg.lstsq(gram, overlap, rcond=1e-10)[0].conj()
            duals[:, i] = dual / (block.dot(dual, right[:, i]) or 1e-150)
        return values, right, duals, method

    def _modes_of(
        self,
        operator: Operator,
        which: str,
        to_eigenvalue: Callable[[complex], complex],
        noise: Callable[[float], float] | None = None,
        restarts: int | None = None,
        wanted: int = 0,
    ) -> list[Mode]:
        """The modes of B, with their errors, from the eigenpairs of an operator that is a function
        of B.

        `to_eigenvalue` takes the operator's eigenvalues to B's. If `noise` is given, the operator
        is B's inverse, with the error noise(its norm), and the residual is its own. Otherwise the
        residual is B's.
        """
        block = self.block
        modes = []
        restarts = restarts or (8 if self.can_factorize else 300)
        with np.errstate(all="ignore"):
            values, right, left, method = self._both_sides(
                operator, which, restarts, wanted or self.wanted
            )
            for theta, x, y in zip(values.astype(complex).tolist(), right.T, left.T, strict=True):
                value = to_eigenvalue(theta)
                size = block.norm(y)
                if noise is None:
                    error = size * block.norm(block.apply(x) - value * x) + block.rounding(x, y)
                else:
                    slack = block.norm(operator(x, False) - theta * x) + noise(np.abs(values).max())
                    error = size * slack * abs(value) * abs(value)
                error = math.inf if math.isnan(error) else error + 2 * EPSILON * abs(value)
                modes.append(Mode(value, float(error), method, (x, y)))
        return modes if block.is_symmetric else allowing_for_defects(modes, block.rates.size)
