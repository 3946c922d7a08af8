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
    from sparsenet import randomization
    from sparsenet.analysis.moments import Moments, moments
    from sparsenet.analysis.stability import Abscissa, Stability, spectral_abscissa, stability
    from sparsenet.checks import Check
    from sparsenet.generators.model import Model
    from sparsenet.modelfile import (
        common_inputs,
        from_dict,
        infinite_server,
        jackson,
        load,
        modulated,
        rerouting_network,
        retrial_network,
        storage_network,
        unreliable_links,
    )
    from sparsenet.results import Accuracy, Stationary
    from sparsenet.steady import Generator, generator, stationary
    from sparsenet.validation import Validation, validate

__version__ = "0.1.0"

__all__ = [
    "Abscissa",
    "Accuracy",
    "Check",
    "ConvergenceError",
    "EngineError",
    "Generator",
    "InputError",
    "Model",
    "Moments",
    "NoAnswerError",
    "SparsenetError",
    "SparsenetWarning",
    "Stability",
    "Stationary",
    "TooManyStatesError",
    "UnstableError",
    "Validation",
    "common_inputs",
    "from_dict",
    "generator",
    "infinite_server",
    "jackson",
    "load",
    "modulated",
    "moments",
    "randomization",
    "rerouting_network",
    "retrial_network",
    "spectral_abscissa",
    "stability",
    "stationary",
    "storage_network",
    "unreliable_links",
    "validate",
]

# Searched in order, lightest first.
_MODULES = (
    "modelfile",
    "results",
    "steady",
    "validation",
    "analysis.moments",
    "analysis.stability",
)


def __getattr__(name: str) -> Any:
    if name == "randomization":
        return import_module(f"{__name__}.{name}")
    for module in _MODULES if name in __all__ else ():
        found = vars(import_module(f"{__name__}.{module}"))
        if name in found:
            return found[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
