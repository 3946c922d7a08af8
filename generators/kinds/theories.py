"""The descriptions that queueing theory works on, for the models that have one.

A theorem needs more than a model's events: its nodes, routes and disciplines. Each function here
gives them, or None if the theory does not apply.
"""

from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.kinds.network import Network
from sparsenet.generators.kinds.queueing.spec import QueueingSpec
from sparsenet.generators.model import Model


def queueing_network(model: Model) -> QueueingSpec | None:
    """The stations and routes through which one customer can be followed."""
    return model.spec if isinstance(model.spec, QueueingSpec) else None


def jackson_network(model: Model) -> Jackson | None:
    """The nodes, speeds and rerouting that Jackson's theorem and its extensions are about."""
    return model.spec if isinstance(model.spec, Jackson) else None


def multiclass_network(model: Model) -> Network | None:
    """The classes, disciplines and service laws that the BCMP theorem is about."""
    return model.spec if isinstance(model.spec, Network) else None
