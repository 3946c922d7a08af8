"""Instability that can be proved before any state is built."""

from sparsenet.core.errors import UnstableError
from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.model import Model, State
from sparsenet.generators.structure import Structure
from sparsenet.theory.traffic import loads

_BOX = "--max-queue solves a finite box all the same"


def check_stable(model: Model, start: State, structure: Structure) -> None:
    """Raise UnstableError, naming the queues, if one is proved to grow without limit."""
    trapped = [repr(name) for name, t in zip(model.queues, structure.trapped, strict=True) if t]
    if trapped:
        raise UnstableError(
            f"customers enter queue {', '.join(trapped)} and can never leave, so there is no "
            f"stationary distribution. Give them a way out; {_BOX}"
        )
    if not isinstance(model.spec, Jackson):
        return
    found = loads(model, start, structure)
    overloaded = [
        f"queue {name!r} is overloaded (load {load:.4g})"
        for j, (name, load) in enumerate(zip(model.queues, found.values, strict=True))
        if load >= 1 and j not in model.capacities
    ]
    if overloaded and found.is_necessary:
        raise UnstableError(
            f"{' and '.join(overloaded)}, so there is no stationary distribution. Bring the load "
            f"below 1 with fewer arrivals or faster service; {_BOX}"
        )
