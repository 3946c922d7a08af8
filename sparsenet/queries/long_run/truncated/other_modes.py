"""The search for modes that lie outside a solved set of states."""

import numpy as np

from sparsenet.core.errors import TooManyStatesError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.proofs.lyapunov import Lyapunov
from sparsenet.queries.long_run.truncated import closed_classes
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.queries.long_run.truncated.refusals import or_else, unstable
from sparsenet.queries.long_run.truncated.stage import Stage
from sparsenet.solvers.graph.classes import TRANSIENT
from sparsenet.truncation import probes
from sparsenet.truncation.space import StateSpace


def find_other_modes(
    space: StateSpace, prover: Prover, stage: Stage, *, is_settled: bool
) -> list[Floats] | None:
    """The wells that scouts find; raises if they run off. A Lyapunov function overrules them: the
    chain stays nowhere that it falls. None if that leaves nothing to look for. Collective."""
    if space.model.multiplies:  # the fluid flow is then that of the mean, and of no likely path
        return None
    if space.model.lines:  # a leap would leave their places out of step with their counts
        return None
    function = prover.any_function(stage)
    slab = (
        closed_classes.Slab.of(space, stage, stage.classes.label != TRANSIENT)
        if is_settled
        else None
    )
    is_open = bool(slab and slab.can_be_left())
    if function and not (is_open or (is_settled and _may_rise_beyond(function, stage))):
        return None
    home = stage.bulk() if is_settled else np.full((2, len(space.ceiling)), -1.0)
    is_cut = (stage.states.extent > 0) & ~space.is_narrow
    found = probes.search(space, [stage.mode, space.start], home, is_cut)
    if slab:
        _take_in_ways(found.wells, slab)
    if function:
        wide = np.array(function.walk.wide)
        counted = function.weight.counted
        reach = function.weight.centre.max(axis=0)[counted] + function.reach
        return [well for well in found.wells if (well[0, wide[counted]] <= reach).all()]
    if found.runaway:
        j, lengths = found.runaway
        where = ", ".join(
            f"{name} = {n:,}" for name, n in zip(space.model.queues, lengths, strict=True)
        )
        name = space.model.queues[j]
        if any(j in event.assign for event in space.model.events):
            raise TooManyStatesError(
                f"the mean of {name!r} grows without limit from {where}: it has a power-law tail, "
                f"or no stationary distribution at all. Use {option('max_queue')} for a finite box"
                f"{or_else(space)}"
            )
        raise unstable(f"queue {name!r} is overloaded: simulated paths run off from {where}")
    return found.wells


def _take_in_ways(wells: list[Floats], slab: closed_classes.Slab) -> None:
    """The way to a well off the slab need not lie within its box: add the nearest that is known."""
    ways: dict[tuple[float, ...], Floats] = {}
    for well in sorted(wells, key=lambda well: well[2].sum()):
        if not slab.meets(*well[:2]):
            well[1] = np.maximum(well[1], ways.setdefault(tuple(well[0, slab.held]), well[2]))


def _may_rise_beyond(function: Lyapunov, stage: Stage) -> bool:
    """Whether some exit leads to where V is not known to fall."""
    lengths, environment = stage.chain.exits.targets
    walk = function.walk
    f = function.weight.at(walk.phase_of(lengths, environment), lengths[:, walk.wide])
    return stage.states.comm.min(float(f.min(initial=np.inf))) <= function.b
