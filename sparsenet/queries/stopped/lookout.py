"""What a model may do beyond a truncation, as far as that bears on a first passage."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import ConvergenceError, UnstableError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.queries.long_run.truncated.other_modes import find_other_modes
from sparsenet.queries.long_run.truncated.proving import Prover
from sparsenet.queries.long_run.truncated.stage import Stage, StageSolver
from sparsenet.solvers import acceptance
from sparsenet.sources.functions import ModelFunction
from sparsenet.theory.overload import check_stable
from sparsenet.truncation.space import StateSpace

_SURVEYED = 20_000  # states, up to which each set is also solved for its long-run law
_ROUGH = 1e-4  # the tolerance of that law
_FAR = 1 << 20  # customers, up to which a runaway queue is searched for a condition


class Lookout:
    """Looks past the truncations of one passage. Every method is collective.

    ends:         1 on the states that end a path; None for a return, which starts in them.
    kept:         two corners of a box that every truncation must hold.
    longest_stay: the longest mean time for which the model stays in any part of its states. A path
                  that has left may be held as long.
    runs_off:     whether a probe has run off to infinity.
    """

    def __init__(self, space: StateSpace, ends: ModelFunction | None) -> None:
        self.space = space
        self.ends = ends
        nearest = np.zeros(len(space.corner)) if space.is_mixed else space.start.lengths
        self.kept = np.array([nearest, np.maximum(space.corner, space.irregular_lengths)], float)
        self.longest_stay = 0.0
        self.runs_off = False
        self._long_run: Stage | None = None
        self._has_probed = False

    def survey(self, states: StateSet) -> None:
        """Find the `longest_stay` from the long-run law on these states, unless they are many."""
        if self._long_run is not None and states.size > _SURVEYED:
            return
        space = self.space.with_run(method="auto")
        solver = StageSolver(space)
        chain = space.assemble(states, space.start)
        classes = solver.classify(chain)
        with suppress(ConvergenceError):
            self._long_run = solver.solve(chain, classes, _ROUGH, None)
            if classes.is_irreducible():
                law = self._long_run.probability
                self.longest_stay = acceptance.longest_stay(classes.balance, law)

    def finds_a_well(self, states: StateSet) -> bool:
        """Whether probes, which stop where the paths do, find a mode that these states lack. They
        are sent once, and `kept` takes in what they find."""
        space = self.space
        model = space.model
        if self._has_probed or not (model.has_formulas and self._long_run):
            return False
        self._has_probed = True
        stopped = space
        if self.ends:
            ends = self.ends.formula
            events = (replace(e, formula=("where", ends, 0.0, e.formula)) for e in model.events)
            stopped = replace(space, model=replace(model, events=tuple(events)))
        try:
            wells = find_other_modes(stopped, Prover(space, None), self._long_run, is_settled=True)
        except UnstableError:
            wells = None
            self.runs_off = True
        for low, high, *_ in wells or ():
            corner = low[None].astype(np.int64)
            if not (self.ends and self.ends.at(corner, np.zeros(1, np.int64))[0]):
                self.kept = np.array(
                    [np.minimum(self.kept[0], low), np.maximum(self.kept[1], high)]
                )
        return bool((self.kept[1] > states.extent).any())

    def is_gone_for_good(
        self, chain: TruncatedChain, chances: Floats, target: ModelFunction
    ) -> bool:
        """Whether the paths that leave run off to infinity, and meet no target on their way.
        `chances` are those of leaving by each exit."""
        space = self.space
        if is_met_far_out(chain, chances, target):
            return False
        try:
            check_stable(space.model, space.start, space.structure)
        except UnstableError:
            return True
        if self.runs_off:
            return True
        rise = Prover(space, None).rise
        return bool(rise and rise.is_proved)


def is_met_far_out(chain: TruncatedChain, chances: Floats, condition: ModelFunction) -> bool:
    """Whether a condition is seen to hold as a queue by which paths leave grows very long.
    `chances` are those of leaving by each exit. Collective."""
    overflow = chain.comm.sum(chances @ (chain.exits.lengths > chain.states.extent))
    queues = np.flatnonzero(overflow).tolist()
    is_met = any(_is_met_along(chain, chances, condition, queue) for queue in queues)
    return bool(chain.comm.max(int(is_met)))


def _is_met_along(
    chain: TruncatedChain, chances: Floats, condition: ModelFunction, queue: int
) -> bool:
    """Whether this rank sees it hold as one queue grows from the likeliest exit; or, once that
    queue is very long, at any lengths that the others have in the set."""
    exits = chain.exits
    if len(chances):
        likeliest = np.argsort(chances)[-1]
        ray = np.tile(exits.lengths[likeliest], (_FAR, 1))
        ray[:, queue] += np.arange(_FAR)
        if condition.at(ray, np.full(_FAR, exits.environment[likeliest])).any():
            return True
    shift = _FAR * (np.arange(exits.lengths.shape[1]) == queue)
    return any(
        condition.at(lengths + shift, environment).any()
        for _, lengths, environment in chain.states.chunks()
    )
