from . import randomization
from .analysis.comparison import Approximation
from .analysis.design import Design, design
from .analysis.export import Export, export
from .analysis.forecast import Forecast
from .analysis.gap import Gap, spectral_gap
from .analysis.limit import Limit, deviation_matrix, limit, network_limit
from .analysis.moments import Moments, moments
from .analysis.passage import Passage, passage
from .analysis.simulation import Simulation, simulate
from .analysis.stability import Abscissa, Stability, spectral_abscissa, stability
from .analysis.stationary import stationary
from .analysis.sweep import Sweep, sweep
from .analysis.transient import Transient, transient
from .chains.poisson import PoissonSolution, asymptotic_variance, poisson
from .chains.stationary import ChainStationary
from .checks import Check
from .core.errors import (
    ConvergenceError,
    EngineError,
    InputError,
    NoAnswerError,
    SparsenetError,
    SparsenetWarning,
    TooManyStatesError,
    UnstableError,
)
from .gallery import Examples, example, example_text, examples
from .generators.model import Model, State
from .generators.schema import schema
from .installation import Engines, engines
from .matrices import Chain
from .modelfile import (
    common_inputs,
    events,
    from_dict,
    infinite_server,
    jackson,
    load,
    load_chain,
    modulated,
    rerouting_network,
    retrial_network,
    storage_network,
    unreliable_links,
)
from .results import Accuracy, Stationary
from .steady import Generator, generator
from .validation import Validation, validate

__version__: str
__all__ = [
    "Abscissa",
    "Accuracy",
    "Approximation",
    "Chain",
    "ChainStationary",
    "Check",
    "ConvergenceError",
    "Design",
    "EngineError",
    "Engines",
    "Examples",
    "Export",
    "Forecast",
    "Gap",
    "Generator",
    "InputError",
    "Limit",
    "Model",
    "Moments",
    "NoAnswerError",
    "Passage",
    "PoissonSolution",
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
    "asymptotic_variance",
    "common_inputs",
    "design",
    "deviation_matrix",
    "engines",
    "events",
    "example",
    "example_text",
    "examples",
    "export",
    "from_dict",
    "generator",
    "infinite_server",
    "jackson",
    "limit",
    "load",
    "load_chain",
    "modulated",
    "moments",
    "network_limit",
    "passage",
    "poisson",
    "randomization",
    "rerouting_network",
    "retrial_network",
    "schema",
    "simulate",
    "spectral_abscissa",
    "spectral_gap",
    "stability",
    "stationary",
    "storage_network",
    "sweep",
    "transient",
    "unreliable_links",
    "validate",
]
