"""The record of one try of a method, which solvers write and results keep."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Attempt:
    """One try of a method, with the `reason` for choosing it.

    The `outcome` is "converged", or else says how it failed.
    """

    method: str
    reason: str
    outcome: str
    iterations: int
    seconds: float
