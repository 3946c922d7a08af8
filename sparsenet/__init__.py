"""Exact distributions of very large Markov chains and queueing networks.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparsenet.core.errors import (
    ConvergenceError,
    EngineError,
    InputError,
    NoAnswerError,
    SparsenetError,
    SparsenetWarning,
    TooManyStatesError,
    UnstableError,
)

if TYPE_CHECKING:
    from sparsenet.generators.model import Model
    from sparsenet.modelfile import from_dict, infinite_server, jackson, load, unreliable_links
    from sparsenet.results import Accuracy, Stationary
    from sparsenet.steady import Generator, generator, stationary
    from sparsenet.validation import Check, Validation, validate

__version__ = "0.1.0"

__all__ = [
    "Accuracy",
    "Check",
    "ConvergenceError",
    "EngineError",
    "Generator",
    "InputError",
    "Model",
    "NoAnswerError",
    "SparsenetError",
    "SparsenetWarning",
    "Stationary",
    "TooManyStatesError",
    "UnstableError",
    "Validation",
    "from_dict",
    "generator",
    "infinite_server",
    "jackson",
    "load",
    "stationary",
    "unreliable_links",
    "validate",
]

# Searched in order, lightest first.
_MODULES = ("modelfile", "results", "steady", "validation")


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        found = vars(import_module(f"{__name__}.{module}"))
        if name in found:
            return found[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
