"""Exact distributions of very large Markov chains and queueing networks.

Names are imported on first use, so that the command line starts at once. The stub beside this
file lists them.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
