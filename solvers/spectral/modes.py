"""Eigenvalues of a generator, with their errors, and how lists of them are ordered and merged."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsenet.core.kernels.compiled import Array

_LONGEST_CHAIN = 100  # the order that is allowed for, in an eigenvalue that may be defective


@dataclass(frozen=True, eq=False)
class Mode:
    """An eigenvalue.

    error:   an estimate of its absolute error.
    method:  the name of the eigensolver that found it.
    vectors: this rank's parts of its right and left eigenvectors, while they are needed.
    """

    value: complex
    error: float
    method: str
    vectors: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def decay(self) -> float:
        """The rate at which the mode dies out."""
        return -self.value.real

    @property
    def rotates(self) -> bool:
        return abs(self.value.imag) > self.error

    @property
    def modulus_gap(self) -> float:
        """1 - |1 + value|: the share of the mode that one step of the transition matrix I + Q
        removes. The formula subtracts nothing from 1, so that a small gap keeps its digits."""
        return (2 * self.decay - abs(self.value) ** 2) / (1 + abs(1 + self.value))


def by_decay(modes: list[Mode]) -> list[Mode]:
    """The slowest first. Decays are compared to 12 digits, so that of a conjugate pair the one with
    the positive imaginary part always comes first."""
    return sorted(modes, key=lambda mode: (float(f"{mode.decay:.11e}"), -mode.value.imag))


def merged(direct: list[Mode], inverted: list[Mode]) -> list[Mode]:
    """One list from the modes of the matrix itself and those of its inverse.

    It has the inverse's modes that stand above their noise, and the direct ones that it lacks. A
    mode in both is taken from where its error is less. A direct one that is lost in its own noise
    is no slower than the inverse's slowest.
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
        if modes and mode.decay < mode.error:
            mode = replace(mode, value=complex(-mode.error), error=2 * mode.error)
        modes.append(mode)
    return modes


def not_among(found: list[Mode], known: list[Mode]) -> list[Mode]:
    """The modes `found` that differ by more than their errors from those `known` and from each
    other."""
    fresh: list[Mode] = []
    for mode in found:
        gaps = (
            abs(mode.value - o.value) - min(mode.error + o.error, 1e-3 * abs(o.value))
            for o in known + fresh
        )
        if min(gaps) > 1e-9 * abs(mode.value):
            fresh.append(mode)
    return fresh


def allowing_for_defects(modes: list[Mode], size: int) -> list[Mode]:
    """The modes, with larger errors for those that cannot be told from another.

    Rounding splits a defective eigenvalue of order m into m on a circle. The estimate of first
    order is then 1/m of its radius, and 1/(2 pi) of the distance between neighbours.
    """
    values = np.array([mode.value for mode in modes])
    with np.errstate(all="ignore"):
        is_crowded = [(np.abs(values - m.value) <= 8 * m.error).sum() > 1 for m in modes]
    # A mode that is lost in rounding is near others, yet may be simple.
    return [
        replace(mode, error=mode.error * min(size, _LONGEST_CHAIN))
        if crowded and 8 * mode.error < abs(mode.value)
        else mode
        for mode, crowded in zip(modes, is_crowded, strict=True)
    ]
