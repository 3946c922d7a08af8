"""Users' arithmetic: parsed, traced, and compiled for the kernels."""

from sparsenet.generators.expressions.arithmetic import Expression, parse

__all__ = ["Expression", "parse"]
