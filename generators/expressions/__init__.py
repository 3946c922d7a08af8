"""Arithmetic that users write: parsed or traced into formulas, and compiled for the kernels."""

from sparsenet.generators.expressions.arithmetic import Expression, parse

__all__ = ["Expression", "parse"]
