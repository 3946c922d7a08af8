"""Exact distributions of very large Markov chains and queueing networks.

Names are imported on first use, so that the command line starts at once. The stub beside this
file lists them, and each kind of model adds its function.
"""

from importlib import import_module

import lazy_loader

from sparsenet.core.version import __version__  # noqa: F401
from sparsenet.generators.kinds import FUNCTIONS as _FUNCTIONS

_listed, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted([*_names, *_FUNCTIONS])


def __getattr__(name: str) -> object:
    if name in _FUNCTIONS:
        return getattr(import_module("sparsenet.inputs.modelfile"), name)
    return _listed(name)


def __dir__() -> list[str]:
    return list(__all__)
