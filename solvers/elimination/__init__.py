"""Sparse elimination with no subtraction and no underflow, on any number of ranks."""

import lazy_loader

# A small chain needs none of this, and importing it would take longer than the solve.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
