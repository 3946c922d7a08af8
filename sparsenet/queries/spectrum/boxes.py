"""The bottom of the spectrum of an infinite model: its isolated eigenvalues, and then its edge.

The faces give the edge, and a rate that nothing outside a box is slower than. What is slower lives
in the box, whose chain is solved with two boundaries. One sends a path that leaves straight back,
which can only speed the chain up. The other holds it for as long as the slowest path outside would
take. The box grows until both give the same eigenvalue, or until neither has one below the edge.
"""

from __future__ import annotations

import math

import numpy as np

from sparsenet.core.errors import ConvergenceError, NoAnswerError, TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Ints
from sparsenet.core.options import option
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.spectrum.boundary import Boundary
from sparsenet.queries.spectrum.bracket import Bracket, edge_between, subdominant_of
from sparsenet.queries.spectrum.corners import Corner, floor_with_corners
from sparsenet.queries.spectrum.faces import Face, Known, sharpen
from sparsenet.queries.spectrum.finite import EDGE, Spectrum, period_of, spectrum_of
from sparsenet.queries.spectrum.jumps import Jumps, UnknownEdgeError
from sparsenet.queries.spectrum.profile import FARTHEST
from sparsenet.queries.spectrum.repeating import as_quasi_birth_death
from sparsenet.results.views.layout import rounded_up
from sparsenet.route.loop import Query
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.tilting import Decay
from sparsenet.solvers.spectral.winding import QuasiBirthDeath
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

MOST_STATES = 300_000  # of a box, unless the user sets a limit
_MARGIN = 8  # customers, by which the first box reaches past the start and the longest step
_GROWTH = (2.0, 1.5, 1.35)  # of each side of a box with one, two, or more open queues
_SHARE = 0.1  # of the tolerance, for the eigensolver and for the faces; the rest is for the box
_FADED = 8  # the exponent at which a side counts as long; each box adds 1, lest it mislead
_ROUGH = 1e-2  # the relative error of the faces' decay rates, for the first box
_CLEAR = 1.5  # a face is out of the way if its rate is this many times an eigenvalue's
_MOST_FAILURES = 3  # boxes on which the eigensolver may fail, or the answer come no nearer
_FLOOR_RISE = 1.001  # a floor that rises by less than this factor from box to box has stopped


class InfiniteSpectrum(Query[Spectrum | None]):
    """Up to `count` eigenvalues, and the edge if they reach it. The box grows until the first
    `needed` are known. The answer on a box that does not decide is None.

    ceiling: the most that the gap can be, from the faces.
    """

    def __init__(self, count: int, needed: int) -> None:
        self.count = count
        self.needed = needed
        self.known: Known = {}
        self.last: Bracket | None = None
        self.ceiling = math.inf
        self.failures = 0
        self.stalls = 0
        self.boxes = 0
        self.faces: dict[int, Face] = {}
        self.repeating: QuasiBirthDeath | None = None
        self.counts: dict[float, int | None] = {}

    def first_states(self, space: StateSpace) -> StateSet:
        """A box with the whole range of each limited queue, and a little of each other."""
        self.space = space.capped
        if not space.run.is_limit_chosen:
            self.space = self.space.limited_to(MOST_STATES)
        model = self.space.model
        self.jumps = Jumps(model)
        self.is_unlimited = self.space.ceiling == UNLIMITED
        steps = np.abs([event.vector(len(model.queues)) for event in model.events]).max(axis=0)
        near = space.corner.sum() + 2 * steps + _MARGIN
        self.caps = np.where(self.is_unlimited, near, self.space.ceiling)
        return self._states()

    def _states(self) -> StateSet:
        if self.caps[self.is_unlimited].max() > self.space.run.most_states:
            raise TooManyStatesError("the box is too long")
        return Region.box(self.caps, self.space.start).states(self.space)

    def solve(
        self, chain: FiniteChain, tolerance: Tolerance, last: Spectrum | None
    ) -> Spectrum | None:
        assert isinstance(chain, TruncatedChain)
        tol = tolerance.tol
        if chain.is_closed:
            return spectrum_of(chain, self.count, tol)
        try:
            return self._on_open_box(chain, tol)
        except UnknownEdgeError as error:
            raise NoAnswerError(self._refusal(str(error))) from None

    def _on_open_box(self, chain: TruncatedChain, tol: float) -> Spectrum | None:
        faces = self._faces(chain)
        if not self._covers(faces):
            return None
        if len(faces) > 1:
            self._sharpen(faces, tol)
        elif faces[0].has_no_gap():
            edge = Mode(0j, faces[0].ceiling(), EDGE)
            return Spectrum([edge], None, period_of(chain), chain.size)
        self.ceiling = min((face.ceiling() for face in faces if face.is_steep), default=math.inf)
        self._require_inward_drift(faces)
        floors = [face.floor() for face in faces]
        floor = min(rate for rate, _ in floors)
        if floor <= 0:
            self._cover_irregular_lengths(faces, chain.size)
            return None
        floor, slow_corner = floor_with_corners(faces, floor, _SHARE * tol)
        self.repeating = self.repeating or as_quasi_birth_death(chain, faces[0])
        boundary = Boundary(chain, self.caps, faces, [decay for _, decay in floors])
        try:
            bracket = self._bracket(boundary, faces, floor, tol)
        except ConvergenceError:
            self.failures += 1
            if self.failures >= _MOST_FAILURES:
                raise
            return None
        self._hold_long_sides(faces, [decay for _, decay in floors], bracket)
        if _CLEAR * floor < min(self.ceiling, self._last_needed(bracket.at_once)):
            self._cover_irregular_lengths(faces, chain.size)
        last = self.last
        self.last = bracket
        if last is None or not bracket.holds_more_than(last):
            return None
        found = self._decided(chain, bracket, last, tol)
        if found is None and slow_corner:
            self._require_eigenvalue(slow_corner, bracket, last)
        elif found is None and all(face.is_regular for face in faces):
            self._require_progress(faces, bracket, last, tol)
            self._require_settling(faces, bracket, last, tol)
        return found

    def _covers(self, faces: list[Face]) -> bool:
        """Whether the box holds all that the faces cannot judge. Sets `next_caps` either way."""
        growth = _GROWTH[min(len(faces), len(_GROWTH)) - 1]
        grown = (growth * (self.caps + 1.0)).clip(max=FARTHEST).astype(np.int64)
        self.next_caps = self.caps.copy()
        for face in faces:
            must_cover = face.profile.irregular if face.others else face.profile.switched
            must_cover = max(must_cover, face.period)
            if must_cover > face.first:
                self.next_caps[face.queue] = max(must_cover + _MARGIN, grown[face.queue])
        settled = [face for face in faces if face.profile.switched <= face.first]
        is_complete = [face.has_all_phases() for face in settled]
        if (self.next_caps > self.caps).any():
            return False
        if not all(is_complete):
            self.next_caps = np.where(self.is_unlimited, grown, self.caps)
            return False
        for face in faces:
            self.next_caps[face.queue] = grown[face.queue]
        return True

    def _sharpen(self, faces: list[Face], tol: float) -> None:
        """The faces need their digits only if the eigenvalues that are needed come near them."""
        for face in faces:
            if face.queue in self.faces:
                face.inherit(self.faces[face.queue])
            self.faces[face.queue] = face
        sharpen(faces, _ROUGH, math.inf)
        self._require_inward_drift(faces)
        if self.last:
            slowest = self._last_needed(self.last.at_once)
            if not sharpen(faces, _SHARE * tol, _CLEAR * slowest) and slowest > self.ceiling:
                raise UnknownEdgeError("too many queues are linked to find the edge closely enough")

    def _last_needed(self, spectrum: Spectrum) -> float:
        return spectrum.modes[: self.needed][-1].decay

    def _cover_irregular_lengths(self, faces: list[Face], states: int) -> None:
        """Take in at once all that is irregular along each queue, if there is room."""
        for face in faces:
            cap = face.profile.irregular + _MARGIN
            if 2 * states * cap < self.space.run.most_states * face.first:
                self.next_caps[face.queue] = max(self.next_caps[face.queue], cap)

    def _hold_long_sides(self, faces: list[Face], decays: list[Decay], box: Bracket) -> None:
        """Do not grow a side that the slowest mode reaches far less than it does another."""
        self.boxes += 1
        gap = self._last_needed(box.delayed)
        fading = [_fading(face, decay, gap) for face, decay in zip(faces, decays, strict=True)]
        for face, own in zip(faces, fading, strict=True):
            if own > max(_FADED + self.boxes, 2 * min(fading)):
                self.next_caps[face.queue] = self.caps[face.queue]

    def _count_below_edge(self, box: Bracket, tol: float) -> int | None:
        """How many nonzero eigenvalues lie below the edge, if the box may show too many.

        A box of a model that is not reversible can have eigenvalues below the edge that are not
        the model's, however long it is. They rotate, and never settle.
        """
        modes = [*box.at_once.modes, *box.delayed.modes]
        rotates = any(mode.rotates and mode.decay < box.floor for mode in modes)
        is_sharp = self.ceiling - box.floor <= _SHARE * tol * box.floor
        if self.repeating is None or not (rotates and is_sharp):
            return None
        if box.floor not in self.counts:
            self.counts[box.floor] = self.repeating.count_slower(box.floor, _SHARE * tol)
        count = self.counts[box.floor]
        return None if count is None else count - 1

    def _require_eigenvalue(self, corner: Corner, box: Bracket, last: Bracket) -> None:
        """Refuse if a corner leaves the edge open, and box after box has nothing well below it."""
        gap, before = (own.at_once.modes[0].decay for own in (box, last))
        self.stalls = self.stalls + 1 if gap + 4 * abs(gap - before) > box.floor else 0
        if self.stalls >= _MOST_FAILURES:
            raise corner.refusal()

    def _require_progress(self, faces: list[Face], box: Bracket, last: Bracket, tol: float) -> None:
        """Refuse if the faces leave the edge open, and box after box settles above their floor."""
        gap, before = (own.at_once.modes[0].decay for own in (box, last))
        may_rise = box.floor > _FLOOR_RISE * last.floor and all(face.is_steep for face in faces)
        is_open = self.ceiling > (1 + tol) * box.floor and not may_rise
        is_stalled = is_open and gap - 2 * abs(gap - before) > box.floor
        self.stalls = self.stalls + 1 if is_stalled else 0
        if self.stalls >= _MOST_FAILURES:
            raise UnknownEdgeError("its rates far out do not fix the edge of its spectrum")

    def _require_settling(self, faces: list[Face], box: Bracket, last: Bracket, tol: float) -> None:
        """Refuse if a rotating eigenvalue still moves, though a true mode would have faded long
        before the sides of the box."""
        for mode, before in zip(box.at_once.modes[: self.needed], last.at_once.modes, strict=False):
            moves = abs(mode.value - before.value) > math.sqrt(tol) * abs(mode.value)
            if moves and mode.rotates and all(face.is_constant for face in faces):
                fading = min(_fading(face, face.far, mode.decay) for face in faces)
                if fading > _FADED:
                    raise UnknownEdgeError("the eigenvalues of ever longer boxes do not settle")

    def _faces(self, chain: TruncatedChain) -> list[Face]:
        """The face of each queue that an exit takes past its cap. Collective."""
        comm = chain.comm
        is_open = chain.farthest > self.caps
        is_kept = np.append(~is_open, True)

        def gathered(rows: Ints) -> Ints:
            return np.unique(np.vstack(comm.allgather(np.unique(rows, axis=0))), axis=0)

        exits = gathered(np.column_stack(chain.exits.targets))
        own = [np.column_stack(state) * is_kept for _, *state in chain.states.chunks()]
        inside = gathered(np.vstack([exits * is_kept, *own]))
        faces = []
        for j in np.flatnonzero(is_open).tolist():
            past = exits[exits[:, j] > self.caps[j]]
            is_cut = is_open & (np.arange(len(is_open)) != j)
            past[:, :-1] = np.where(is_cut, np.minimum(past[:, :-1], self.caps), past[:, :-1])
            faces.append(Face(self.jumps, j, self.caps, is_open, inside, past, self.known))
        return faces

    def _require_inward_drift(self, faces: list[Face]) -> None:
        """Refuse at once if a queue does not drift back even far out."""
        for face in faces:
            if face.drifts_back():
                continue
            if face.others:
                raise UnknownEdgeError(
                    f"{face.name!r} does not drift back while it alone is large; the model may be "
                    "unstable, or its queues long in turns"
                )
            raise UnknownEdgeError(
                f"{face.name!r} does not drift back when it is large; the model may be unstable"
            )

    def _bracket(self, boundary: Boundary, faces: list[Face], floor: float, tol: float) -> Bracket:
        at_once = boundary.chain(is_delayed=False)
        flux = None
        doubt = 0.0
        if len(faces) > 1:
            for face in faces:
                spare = face.local(face.first).decay.rate - floor
                doubt = max(doubt, face.unseen_slowing() - spare)
            # With several open queues, a model may drift back on each face and yet escape between
            # them. The mass then stays at the sides of every box.
            start = self.space.start_on(boundary.open.states)
            law = long_run(Classified.of(at_once.rates), 1e-8, "auto", start).probability
            flux = at_once.comm.dot(law, boundary.open.escape)
        return Bracket(
            spectrum_of(at_once, self.count, _SHARE * tol),
            spectrum_of(boundary.chain(is_delayed=True), self.count, _SHARE * tol),
            floor,
            doubt,
            flux,
        )

    def _decided(
        self, chain: TruncatedChain, box: Bracket, last: Bracket, tol: float
    ) -> Spectrum | None:
        """The spectrum, if this box and the last agree on all that is needed."""
        modes = box.agreed_modes(last, self.ceiling, tol)
        found = Spectrum(modes, None, period_of(chain), chain.size, is_cut_short=True)
        found.modes = found.accurate_modes(tol)
        if len(found.modes) < self.needed and not found.edge:
            if self._count_below_edge(box, tol) != len(found.modes):
                return None
            found.modes.append(edge_between((1 - _SHARE * tol) * box.floor, self.ceiling))
        if chain.is_discrete:
            found.subdominant = subdominant_of(found, box.at_once, last.at_once)
        return found if found.has_absolute_gap(tol) else None

    def shortfall(
        self,
        space: StateSpace,
        chain: TruncatedChain,
        answer: Spectrum | None,
        tolerance: Tolerance,
    ) -> StateSet | None:
        if answer:
            return None
        self.caps = self.next_caps
        return self._states()

    def out_of_reach(self, last: Spectrum | None, cause: TooManyStatesError) -> Spectrum:
        most = self.space.run.most_states
        reason = f"it does not settle within {most:,} states"
        further = f", a larger {option('tol')}, or {option('max_states')} to go on"
        raise TooManyStatesError(self._refusal(reason) + further) from None

    def _refusal(self, reason: str) -> str:
        return refusal(reason, self.ceiling)


def _fading(face: Face, decay: Decay, rate: float) -> float:
    """The exponent by which a mode with this decay rate g has faded at the side of the box. Towards
    a face with the tilt theta and the decay rate c it fades as exp(-theta n sqrt(1 - g / c))."""
    return face.first * decay.root.theta * math.sqrt(max(1 - rate / decay.rate, 0))


def refusal(reason: str, ceiling: float = math.inf) -> str:
    """The message for a gap that was not found, with the most that it can be if that is known."""
    bound = f". It is at most {rounded_up(ceiling)}" if 0 < ceiling < math.inf else ""
    return (
        f"the gap of this infinite model was not found: {reason}{bound}. Use "
        f"{option('max_queue')} for that of a finite box"
    )
