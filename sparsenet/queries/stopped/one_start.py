"""The result of `passage` from one start."""

import math
from dataclasses import replace

from sparsenet.core.chain import KINDS
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Mask
from sparsenet.core.notes import warn
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.queries.stopped.durations import CdfRequest, distribution_of
from sparsenet.queries.stopped.hitting import hitting
from sparsenet.queries.stopped.passage import Arrival, first_passage
from sparsenet.queries.stopped.returns import STAYING_COUNTS, Rearranged, may_stay
from sparsenet.results.times.passage import Passage
from sparsenet.route.digits import check_rounding
from sparsenet.solvers.functionals.absorption import anywhere
from sparsenet.sources.base import ChainSource
from sparsenet.sources.functions import StateFunction

_MOST_FATES = 32  # states of a target, up to which each gets its chance of being the first met


def passage_from_start(
    source: ChainSource,
    target: StateFunction,
    returning: bool,
    reward: StateFunction | None,
    request: CdfRequest,
    tolerance: Tolerance,
) -> Passage:
    """The passage from the source's start, with its time's law if that is asked for. Collective."""
    arrival = first_passage(source, target, tolerance, returning=returning, reward=reward)
    found = arrival.hitting
    check_rounding(found.error, tolerance.tol)
    notes = source.notes + arrival.notes
    if returning:
        notes += _note_on_staying(source, arrival, tolerance)
    law = {}
    if request:
        neglected = arrival.truncation * found.probability
        halved = replace(tolerance, tol=tolerance.tol / 2)
        law = distribution_of(
            found, request, halved, source.run, neglected, is_sure=arrival.is_sure
        )
    comm = source.comm
    return Passage(
        probability=arrival.probability.value,
        mean_time=found.given_hit if arrival.is_sure else math.inf,
        conditional_mean_time=found.given_hit,
        chain=KINDS[source.is_discrete],
        accuracy={"solver": found.error, "truncation": arrival.truncation},
        states=arrival.chain.size,
        method=found.occupation.method,
        engine=comm.engine,
        ranks=comm.size,
        warnings=warn(comm, list(dict.fromkeys(notes))),
        comm=comm,
        fates=_fates(source, arrival) or None,
        reward=arrival.reward.value if arrival.reward else None,
        reward_error=arrival.reward.error if arrival.reward else None,
        **law,
    )


def named_ends(source: ChainSource, chain: FiniteChain, target: Mask) -> dict[str, Mask]:
    """Each state of a matrix's target by its name, if there are several but few. Collective.

    A model gets none, since its chain may hold only a part of the target.
    """
    comm = chain.comm
    if isinstance(chain, TruncatedChain) or not 1 < comm.sum(int(target.sum())) <= _MOST_FATES:
        return {}
    numbers = chain.rates.numbers
    names = [name for part in comm.allgather(source.names(chain, numbers[target])) for name in part]
    states = comm.concatenate(numbers[target])
    return {name: numbers == state for name, state in zip(names, states, strict=True)}


def _fates(source: ChainSource, arrival: Arrival) -> dict[str, float]:
    """The chance that each of the `named_ends` is the first that is met."""
    ends = named_ends(source, arrival.chain, arrival.target)
    if not ends:
        return {}
    rearranged = arrival.rearranged
    flow = rearranged.chain.rates.multiply_left(arrival.hitting.occupation.times)
    entered = rearranged.start(arrival.start) + flow
    return {
        name: min(source.comm.sum(float(entered[rearranged.on_originals(state)].sum())), 1.0)
        for name, state in ends.items()
    }


def _note_on_staying(source: ChainSource, arrival: Arrival, tolerance: Tolerance) -> list[str]:
    """In discrete time a return need not leave the target, which a user may not expect."""
    chain = arrival.chain
    if not (anywhere(chain, arrival.start[arrival.target]) and may_stay(chain, arrival.target)):
        return []
    if anywhere(chain, chain.escape):  # these states were not chosen for the other time
        return [STAYING_COUNTS]
    # In continuous time the same rates give the same means, and a return must leave.
    leaving = Rearranged(FiniteChain(chain.rates), arrival.target, returning=True)
    start = leaving.start(arrival.start)
    found = hitting(leaving.chain, leaving.target, start, tolerance, source.run)
    steps = found.given_hit if found.is_certain else math.inf
    return [f"{STAYING_COUNTS}; to leave it and come back takes {steps:.8g} steps"]
