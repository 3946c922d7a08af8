"""Exact distributions of very large Markov chains and queueing networks.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from types import ModuleType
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
    from sparsenet.analysis.comparison import Approximation
    from sparsenet.analysis.design import Design, design
    from sparsenet.analysis.limit import Limit, deviation_matrix, limit, network_limit
    from sparsenet.analysis.moments import Moments, moments
    from sparsenet.analysis.simulation import Simulation, simulate
    from sparsenet.analysis.stability import Abscissa, Stability, spectral_abscissa, stability
    from sparsenet.analysis.sweep import Sweep, sweep
    from sparsenet.analysis.transient import Transient, transient
    from sparsenet.checks import Check
    from sparsenet.generators.model import Model, State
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
    "Approximation",
    "Check",
    "ConvergenceError",
    "Design",
    "EngineError",
    "Generator",
    "InputError",
    "Limit",
    "Model",
    "Moments",
    "NoAnswerError",
    "Simulation",
    "SparsenetError",
    "SparsenetWarning",
    "Stability",
    "State",
    "Stationary",
    "Sweep",
    "TooManyStatesError",
    "Transient",
    "UnstableError",
    "Validation",
    "common_inputs",
    "design",
    "deviation_matrix",
    "from_dict",
    "generator",
    "infinite_server",
    "jackson",
    "limit",
    "load",
    "modulated",
    "moments",
    "network_limit",
    "randomization",
    "rerouting_network",
    "retrial_network",
    "simulate",
    "spectral_abscissa",
    "stability",
    "stationary",
    "storage_network",
    "sweep",
    "transient",
    "unreliable_links",
    "validate",
]

# Searched in order, lightest first.
_ANALYSES = ("moments", "stability", "transient", "limit", "simulation", "sweep", "design")
_MODULES = (
    "generators.model",
    "modelfile",
    "results",
    "steady",
    *(f"analysis.{name}" for name in _ANALYSES),
    "validation",
)


def __getattr__(name: str) -> Any:
    if name == "randomization":
        return import_module(f"{__name__}.{name}")
    for module in _MODULES if name in __all__ else ():
        found = vars(import_module(f"{__name__}.{module}"))
        if name in found and not isinstance(found[name], ModuleType):
            return found[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
