"""Frozen result types. They hold data and present it, and compute nothing.

Each module registers its table with `render`, and its plot with `draw`.
"""

from sparsenet.results.base import Accuracy, Result
from sparsenet.results.distribution import Distribution, QueueLaw, Stationary

__all__ = ["Accuracy", "Distribution", "QueueLaw", "Result", "Stationary"]
