"""Frozen result types. They hold data and present it, and compute nothing.

Each module registers its table with `render`, and its plot with `draw`.
"""

from sparsenet.results.base import Accuracy, Result
from sparsenet.results.distributions.model import Distribution, Stationary
from sparsenet.results.distributions.summary import QueueLaw

__all__ = ["Accuracy", "Distribution", "QueueLaw", "Result", "Stationary"]
