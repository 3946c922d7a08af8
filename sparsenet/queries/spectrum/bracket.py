"""The spectra of a box under its two boundaries, and what two boxes agree on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from sparsenet.queries.spectrum.finite import EDGE, PERIODIC, Spectrum
from sparsenet.solvers.spectral.modes import Mode

_WALL_FALL = 0.9  # the factor by which the flux across the sides must fall from box to box
_FEW_CROSSINGS = 1e-3  # unless it is under this share of the decay rate outside


@dataclass(frozen=True, eq=False)
class Bracket:
    """The spectra of one box, whose exits return `at_once` or are `delayed`.

    floor: a rate that nothing outside it is slower than.
    doubt: how much too fast the delayed box may be, as it holds only a part of each face's mode.
    flux:  the stationary flux across its sides, if several queues are open.
    """

    at_once: Spectrum
    delayed: Spectrum
    floor: float
    doubt: float
    flux: float | None

    def holds_more_than(self, smaller: Bracket) -> bool:
        """Whether the stationary mass leaves the sides as the box grows, or has left them."""
        if self.flux is None or smaller.flux is None:
            return True
        return self.flux <= max(_WALL_FALL * smaller.flux, _FEW_CROSSINGS * self.floor)

    def agreed_modes(self, last: Bracket, ceiling: float, tol: float) -> list[Mode]:
        """The leading modes, with errors that cover both boundaries and the `last` box. They end
        with the edge if they reach it, which is at most `ceiling`."""
        spectra = (self.at_once, self.delayed, last.at_once, last.delayed)
        modes = []
        for same in zip(*(spectrum.modes for spectrum in spectra), strict=False):
            low = min(self.floor, *(mode.decay - mode.error for mode in same))
            low = min(low, same[1].decay - self.doubt)
            if ceiling - low <= tol * low:
                modes.append(edge_between(low, ceiling))
                break
            mode = same[0]
            moved = max(abs(other.value - mode.value) for other in same[:3])
            error = mode.error + 2 * moved + max(mode.decay - self.floor, 0.0)
            if mode.decay - error > ceiling:  # a path on a face is slower
                break
            modes.append(replace(mode, error=error))
        return modes


def edge_between(low: float, high: float) -> Mode:
    """The edge, which lies between these rates."""
    return Mode(complex(-(low + high) / 2), abs(high - low) / 2 + 4e-16 * high, EDGE)


def subdominant_of(found: Spectrum, box: Spectrum, last: Spectrum) -> Mode | None:
    """In discrete time, the eigenvalue of P with the greatest modulus, from two boxes. No point of
    the continuous spectrum has a greater modulus than its edge."""
    if found.period > 1:
        return PERIODIC
    slowest = found.modes[0]
    if box.subdominant is None or last.subdominant is None:
        return replace(slowest, error=math.inf)
    other = box.subdominant
    if abs(other.value - box.modes[0].value) <= other.error + box.modes[0].error:
        return slowest
    error = other.error + 2 * abs(other.modulus_gap - last.subdominant.modulus_gap)
    if other.modulus_gap - error >= slowest.modulus_gap:
        return slowest
    return replace(other, error=error)
