"""The record of a method's try, which solvers write and results keep."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Attempt:
    """One method that was tried: why, for how long, and `converged` or how it failed."""

    method: str
    reason: str
    outcome: str
    iterations: int
    seconds: float
