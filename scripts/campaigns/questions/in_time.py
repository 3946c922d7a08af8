"""The law of a small chain at any time, by brute force in extended precision."""

import math

import numpy as np

_SHORT = 2.0**-110  # of a mean jump: a step so short that I + Q h leaves even an early law exact


class Powers:
    """The squares of one step of the chain with these `rates` off the diagonal.

    In discrete time they are probabilities. Nothing is subtracted after the first step, and each
    square is normalised again, so a small chance keeps its digits at any time.
    """

    def __init__(self, rates: np.ndarray, *, is_discrete: bool = False) -> None:
        rates = np.array(rates, np.longdouble)
        np.fill_diagonal(rates, 0)
        self.is_discrete = is_discrete
        self.step = 1.0
        if not is_discrete:
            self.step = _SHORT * 2.0 ** -math.ceil(math.log2(rates.sum(axis=1).max()))
        moves = rates * self.step
        self.squares = [moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0))]

    def square(self, k: int) -> np.ndarray:
        """The transition matrix of 2^k steps."""
        while len(self.squares) <= k:
            product = self.squares[-1] @ self.squares[-1]
            product[product < np.longdouble("1e-2000")] = 0
            self.squares.append(product / product.sum(axis=1, keepdims=True))
        return self.squares[k]

    def law(self, start: np.ndarray, time: float) -> np.ndarray:
        count = int(time / self.step)
        for k in range(count.bit_length()):
            if count >> k & 1:
                start = start @ self.square(k)
        return np.array(start, float)

    def quantile(self, start: np.ndarray, level: float) -> float:
        """The first time at which the last state, which absorbs, has this chance."""
        if start[-1] >= level:
            return 0.0
        top = 0
        while (start @ self.square(top))[-1] < level:
            top += 1
        count = 0
        for k in reversed(range(top)):
            later = start @ self.square(k)
            if later[-1] < level:
                start = later
                count += 2**k
        return (count + 1) * self.step


def absorption_moments(
    rates: np.ndarray, start: np.ndarray, *, is_discrete: bool = False
) -> tuple[float, float]:
    """The mean and the variance of the time to the last state, by GTH elimination."""
    table = np.array(rates, np.longdouble)
    size = len(table) - 1
    pivots = np.zeros(size, np.longdouble)
    for k in range(size):
        pivots[k] = table[k, k + 1 :].sum()
        table[k + 1 : size, k + 1 :] += np.outer(
            table[k + 1 : size, k], table[k, k + 1 :] / pivots[k]
        )

    def solve(b: np.ndarray) -> np.ndarray:
        x = np.array(b, np.longdouble)
        for k in range(size):
            x[k + 1 :] += table[k + 1 : size, k] * (x[k] / pivots[k])
        for k in reversed(range(size)):
            x[k] = (x[k] + table[k, k + 1 : size] @ x[k + 1 :]) / pivots[k]
        return x

    times = solve(np.ones(size))
    mean = start[:size] @ times
    square = 2 * start[:size] @ solve(times) - (mean if is_discrete else 0)
    return float(mean), float(square - mean * mean)
