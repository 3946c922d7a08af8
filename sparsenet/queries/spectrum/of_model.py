"""The spectrum of a model, by the route that its form allows."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.event import Event
from sparsenet.generators.expressions.formulas import variables_in
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import NotAffineError, affine_form
from sparsenet.generators.moments.polynomials import Basis
from sparsenet.generators.states.assemble import assemble
from sparsenet.generators.states.lattice import tabulated
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.generators.states.structure import analyse
from sparsenet.queries.spectrum.boxes import InfiniteSpectrum, refusal
from sparsenet.queries.spectrum.finite import EDGE, FiniteSpectrum, Spectrum, spectrum_of
from sparsenet.route.loop import answer
from sparsenet.solvers.graph.classes import reach_from
from sparsenet.solvers.spectral.modes import Mode, by_decay
from sparsenet.sources.model import ModelSource
from sparsenet.theory.overload import check_stable
from sparsenet.truncation.space import StateSpace

_CHEAP_STATES = 5000  # up to which an affine model gets more eigenvalues than are needed


def model_spectrum(space: StateSpace, count: int, needed: int, tolerance: Tolerance) -> Spectrum:
    """Up to `count` eigenvalues, of which `needed` must meet the tolerance. Collective."""
    if not space.caps:
        check_stable(space.model, space.start, space.structure)
    return _spectrum(space, count, needed, tolerance)


def _spectrum(space: StateSpace, count: int, needed: int, tolerance: Tolerance) -> Spectrum:
    if (space.capped.ceiling < UNLIMITED).all():
        return answer(ModelSource(space), FiniteSpectrum(count), tolerance)
    space = space.capped
    if space.model.has_choices:
        raise NoAnswerError(refusal("an action synchronises too many commands to list its steps"))
    for line in space.model.lines:
        if line.may_overflow:
            raise NoAnswerError(refusal(line.caveat))
    separate = _separate_customers(space)
    if separate:
        return _affine_spectrum(space, *separate, count, needed, tolerance.tol)
    parts = _independent_parts(space)
    if len(parts) > 1:
        spectra = [_spectrum(part, count, needed, tolerance) for part in parts]
        return _sum([_accurate_part(own, needed, tolerance.tol) for own in spectra], count)
    found = answer(ModelSource(space), InfiniteSpectrum(count, needed), tolerance)
    assert found is not None
    return found


def _separate_customers(space: StateSpace) -> tuple[Model, State] | None:
    """The model in its affine form, with its start, if its customers neither meet nor multiply,
    and can all leave."""
    model = space.model
    start = space.start
    if model.written_rates is not None:
        with suppress(NotAffineError):
            model, start = affine_form(model, start, mirrors=False)
    if affine.obstacle(model) or model.multiplies:
        return None
    for event in model.events:
        taken = {j: step for j, step in event.shift.items() if step < 0}
        if event.load and (taken != {event.load.queue: -1} or sum(event.shift.values()) > 0):
            return None
        if taken and not event.load:
            return None
    structure = analyse(model, start)
    return (model, start) if structure.forgets_start and not structure.trapped.any() else None


def _affine_spectrum(
    space: StateSpace, model: Model, start: State, count: int, needed: int, tol: float
) -> Spectrum:
    """The eigenvalues of the moment equations. Collective.

    The equations of order k have those of k customers in the one environment, with no arrivals.
    That is a finite chain. Its slowest eigenvalue is no slower than that of order k - 1, so the
    orders up to k hold the k slowest of all.
    """
    comm = space.comm
    queues = len(model.queues)
    if math.comb(queues + count, count) * model.environment.size > _CHEAP_STATES:
        count = needed
    affine.check_size(model, comm, count)
    basis = Basis(queues, count)
    environments = affine.own_states(model, comm)
    first = np.outer(environments == start.environment, affine.initial_moments(basis, start))
    backward = affine.equations(model, comm, basis).backward
    environment, monomial = np.divmod(
        np.flatnonzero(reach_from(backward.off, first.ravel() > 0)), len(basis)
    )
    customers = np.array([[own.count(j) for j in range(queues)] for own in basis.monomials])
    states, _ = tabulated(
        comm,
        customers[monomial],
        environments[environment],
        model.environment.size,
        np.ones(len(monomial)),
    )
    events = (event if event.load else replace(event, shift={}) for event in model.events)
    chain = assemble(replace(model, events=tuple(events)), states, None, absorbing=True)
    return replace(spectrum_of(chain, count, tol), is_cut_short=True)


def _independent_parts(space: StateSpace) -> list[StateSpace]:
    """The groups of events that share no queue and no part of the environment, each as a model."""
    model = space.model
    if model.is_discrete or space.is_mixed:
        return [space]
    groups: list[tuple[set[int], list[Event]]] = []
    for event in model.events:
        if not (event.shift or event.move or event.assign or event.switch):
            continue
        involved = _involved(model, event)
        joined = [group for group in groups if group[0] & involved]
        groups = [group for group in groups if not group[0] & involved]
        events = [other for _, others in joined for other in others]
        groups.append((involved.union(*(queues for queues, _ in joined)), [*events, event]))
    if len(groups) < 2:
        return [space]
    parts = (replace(model, events=tuple(events), written_rates=None) for _, events in groups)
    return [replace(space, model=part) for part in parts]


def _involved(model: Model, event: Event) -> set[int]:
    """The queues that an event reads or changes, and as ~p each such part p of the environment."""
    involved = {*event.shift, *event.assign, *event.move}
    involved = involved.union(*event.move.values())
    involved = involved.union(*map(variables_in, [event.formula, *event.assign.values()]))
    if event.load:
        involved.add(event.load.queue)
    parts = model.environment.parts
    involved |= {~p for p, states in event.when.items() if len(states) < len(parts[p].states)}
    return involved | {~p for p in event.switch}


def _accurate_part(spectrum: Spectrum, needed: int, tol: float) -> Spectrum:
    """The spectrum without the modes that are neither needed nor accurate."""
    kept = max(len(spectrum.accurate_modes(tol)), needed)
    if kept >= len(spectrum.modes):
        return spectrum
    return replace(spectrum, modes=spectrum.modes[:kept], is_cut_short=True)


def _sum(parts: list[Spectrum], count: int) -> Spectrum:
    """The spectrum of independent chains: the sums of one eigenvalue of each, which may be 0."""
    modes: list[Mode] = []
    for part in parts:
        sums = [
            Mode(a.value + b.value, a.error + b.error, b.method if a.method != EDGE else EDGE)
            for a in modes
            for b in part.modes
        ]
        modes = by_decay([*modes, *part.modes, *sums])[:count]
    # A list ends at the first edge, and where a part may have more eigenvalues than it gave.
    ends = [part.modes[-1].decay for part in parts if part.is_cut_short]
    listed = []
    for mode in modes:
        if mode.decay > min(ends, default=math.inf):
            break
        # The true order may differ, so each has at least the error of any that it may swap with.
        rivals = [o.error for o in modes if abs(o.decay - mode.decay) <= o.error + mode.error]
        listed.append(replace(mode, error=max(rivals)))
        if mode.method == EDGE:
            break
    return Spectrum(listed, None, 1, sum(part.states for part in parts))
