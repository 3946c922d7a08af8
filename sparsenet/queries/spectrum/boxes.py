"""The bottom of the spectrum of an infinite model: its isolated eigenvalues, and then its edge.

The faces give the edge, and a rate that nothing outside a box is slower than. What is slower lives
in the box, whose chain is solved with two boundaries. One sends a path that leaves straight back,
which can only speed the chain up. The other holds it for as long as the slowest path outside would
take. The box grows until both give the same eigenvalue, or until neither has one below the edge.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsenet.core.errors import ConvergenceError, NoAnswerError, TooManyStatesError
from sparsenet.core.finite_chain import FiniteChain
from sparsenet.core.kernels.compiled import Floats, Ints
from sparsenet.core.options import option
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.lattice import StateSet
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.queries.spectrum.faces import Face, Known, sharpen
from sparsenet.queries.spectrum.finite import EDGE, PERIODIC, Spectrum, period_of, spectrum_of
from sparsenet.queries.spectrum.profile import Jumps, UnknownEdgeError
from sparsenet.results.views.layout import rounded_up
from sparsenet.route.loop import Query
from sparsenet.solvers.spectral.modes import Mode
from sparsenet.solvers.spectral.tilting import Decay
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.truncation.region import Region
from sparsenet.truncation.space import StateSpace

MOST_STATES = 300_000  # of a box, unless the user sets a limit
_MARGIN = 8  # customers, by which the first box reaches past the start and the longest step
_GROWTH = (2.0, 1.5, 1.35)  # of each side of a box with one, two, or more open queues
_SHARE = 0.1  # of the tolerance, for the eigensolver and for the faces; the rest is for the box
_FADED = 8  # the exponent at which a side counts as long; each box adds 1, lest it mislead
_MOST_RETURNS = 64  # periods, by which an exit may be moved back to find a state
_WALL_FALL = 0.9  # the factor by which the flux across the sides must fall from box to box
_MOST_FAILURES = 3  # boxes on which the eigensolver may fail, or the answer come no nearer
_FLOOR_RISE = 1.001  # a floor that rises by less than this factor from box to box has stopped


@dataclass(frozen=True, eq=False)
class _Bracket:
    """The spectra of one box, whose exits return `at_once` or are `delayed`.

    floor: a rate that nothing outside it is slower than.
    flux:  the stationary flux across its sides, if several queues are open.
    """

    at_once: Spectrum
    delayed: Spectrum
    floor: float
    flux: float | None


class InfiniteSpectrum(Query[Spectrum | None]):
    """Up to `count` eigenvalues, and the edge if they reach it. The box grows until the first
    `needed` are known. The answer on a box that does not decide is None.

    ceiling: the most that the gap can be, from the faces.
    """

    def __init__(self, count: int, needed: int) -> None:
        self.count = count
        self.needed = needed
        self.known: Known = {}
        self.last: _Bracket | None = None
        self.ceiling = math.inf
        self.failures = 0
        self.stalls = 0
        self.boxes = 0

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
        """Also sets `next_caps`."""
        faces = self._faces(chain)
        growth = _GROWTH[min(len(faces), len(_GROWTH)) - 1]
        self.next_caps = self.caps.copy()
        for face in faces:
            must_cover = face.profile.irregular if face.others else face.profile.switched
            if must_cover > face.first:
                self.next_caps[face.queue] = max(must_cover + _MARGIN, growth * face.first)
        if (self.next_caps > self.caps).any():
            return None
        for face in faces:
            face.check()
            self.next_caps[face.queue] = max(growth * face.first, 2 * face.period)
        if any(face.first < face.period for face in faces):
            return None
        if len(faces) > 1:
            sharpen(faces, _SHARE * tol)
        self.ceiling = min(face.ceiling() for face in faces)
        if any(face.has_no_gap() for face in faces):
            edge = Mode(0j, self.ceiling, EDGE)
            return Spectrum([edge], None, period_of(chain), chain.size)
        floors = [face.floor() for face in faces]
        floor = min(rate for rate, _ in floors)
        if floor <= 0:
            self._require_inward_drift(faces)
            return None
        boundary = _Boundary(chain, self.caps, faces, [decay for _, decay in floors])
        try:
            bracket = self._bracket(boundary, floor, len(faces) > 1, tol)
        except ConvergenceError:
            self.failures += 1
            if self.failures >= _MOST_FAILURES:
                raise
            return None
        self._hold_long_sides(faces, [decay for _, decay in floors], bracket)
        last = self.last
        self.last = bracket
        if last is None or (last.flux and bracket.flux and bracket.flux > _WALL_FALL * last.flux):
            return None
        found = self._decided(chain, bracket, last, tol)
        if found is None and all(face.is_regular for face in faces):
            self._require_progress(bracket, last, tol)
        return found

    def _hold_long_sides(self, faces: list[Face], decays: list[Decay], box: _Bracket) -> None:
        """Do not grow a side that the slowest mode reaches far less than it does another.

        A mode with the decay rate g fades as exp(-theta n sqrt(1 - g / c)) towards a face with the
        tilt theta and the decay rate c.
        """
        self.boxes += 1
        gap = box.delayed.modes[min(self.needed, len(box.delayed.modes)) - 1].decay
        fading = [
            face.first * decay.root.theta * math.sqrt(max(1 - gap / decay.rate, 0))
            for face, decay in zip(faces, decays, strict=True)
        ]
        for face, own in zip(faces, fading, strict=True):
            if own > max(_FADED + self.boxes, 2 * min(fading)):
                self.next_caps[face.queue] = self.caps[face.queue]

    def _require_progress(self, box: _Bracket, last: _Bracket, tol: float) -> None:
        """Refuse if the faces leave the edge open, and box after box settles above their floor."""
        gap, before = (own.at_once.modes[0].decay for own in (box, last))
        is_open = self.ceiling > (1 + tol) * box.floor and box.floor < _FLOOR_RISE * last.floor
        is_stalled = is_open and gap - 2 * abs(gap - before) > box.floor
        self.stalls = self.stalls + 1 if is_stalled else 0
        if self.stalls >= _MOST_FAILURES:
            raise UnknownEdgeError("its rates far out do not fix the edge of its spectrum")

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
        """Refuse at once if no box can help, as the decay rate is not positive even far out."""
        for face in faces:
            far = face.local(face.top)
            if far.low <= 0 and far.decay.root.theta == 0:
                raise UnknownEdgeError(
                    f"{face.name!r} does not drift back when it is large; the model may be unstable"
                )

    def _bracket(self, boundary: _Boundary, floor: float, with_flux: bool, tol: float) -> _Bracket:
        at_once = boundary.chain(is_delayed=False)
        flux = None
        if with_flux:
            # With several open queues, a model may drift back on each face and yet escape between
            # them. The mass then stays at the sides of every box.
            start = self.space.start_on(boundary.open.states)
            law = long_run(Classified.of(at_once.rates), 1e-8, "auto", start).probability
            flux = at_once.comm.sum(float(law @ boundary.open.escape))
        return _Bracket(
            spectrum_of(at_once, self.count, _SHARE * tol),
            spectrum_of(boundary.chain(is_delayed=True), self.count, _SHARE * tol),
            floor,
            flux,
        )

    def _decided(
        self, chain: TruncatedChain, box: _Bracket, last: _Bracket, tol: float
    ) -> Spectrum | None:
        """The spectrum, if this box and the last agree on all that is needed."""
        spectra = (box.at_once, box.delayed, last.at_once, last.delayed)
        modes = []
        for same in zip(*(spectrum.modes for spectrum in spectra), strict=False):
            low = min(box.floor, *(mode.decay - mode.error for mode in same))
            if self.ceiling - low <= tol * low:
                modes.append(_between(low, self.ceiling))
                break
            mode = same[0]
            moved = max(abs(other.value - mode.value) for other in same[:3])
            error = mode.error + 2 * moved + max(mode.decay - box.floor, 0.0)
            if mode.decay - error > self.ceiling:  # a path on a face is slower
                break
            modes.append(replace(mode, error=error))
        found = Spectrum(modes, None, period_of(chain), chain.size, is_cut_short=True)
        found.modes = found.accurate_modes(tol)
        if len(found.modes) < self.needed and not found.edge:
            return None
        if chain.is_discrete:
            found.subdominant = _subdominant(found, box.at_once, last.at_once)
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


def refusal(reason: str, ceiling: float = math.inf) -> str:
    """The message for a gap that was not found, with the most that it can be if that is known."""
    bound = f". It is at most {rounded_up(ceiling)}" if 0 < ceiling < math.inf else ""
    return (
        f"the gap of this infinite model was not found: {reason}{bound}. Use "
        f"{option('max_queue')} for that of a finite box"
    )


def _between(low: float, high: float) -> Mode:
    """The edge, which lies between these rates."""
    return Mode(complex(-(low + high) / 2), abs(high - low) / 2 + 4e-16 * high, EDGE)


def _subdominant(found: Spectrum, box: Spectrum, last: Spectrum) -> Mode | None:
    """In discrete time, the eigenvalue of P with the greatest modulus, from two boxes. No point of
    the continuous spectrum has a greater modulus than its edge."""
    if found.period > 1:
        return PERIODIC
    slowest = found.modes[0]
    if box.subdominant is None or last.subdominant is None:
        return replace(slowest, error=math.inf)
    other = box.subdominant
    if abs(other.value - box.modes[0].value) <= other.error + box.modes[0].error:
        return slowest
    error = other.error + 2 * abs(other.modulus_gap - last.subdominant.modulus_gap)
    if other.modulus_gap - error >= slowest.modulus_gap:
        return slowest
    return replace(other, error=error)


class _Boundary:
    """Closes a box: each exit goes back to the nearest state that has its phase.

    Beyond a face with the tilt theta and the decay rate c, the slowest function grows as
    exp(theta n), and so is greater at the exit than where that lands by some factor r. Multiplying
    the exit's rate q by r, and slowing its state down by 1 + q (r - 1) / c, gives a chain in which
    that function still decays at the rate c. For a reversible model its eigenvalues below c are
    at most the model's.
    """

    def __init__(
        self, chain: TruncatedChain, caps: Ints, faces: list[Face], decays: list[Decay]
    ) -> None:
        self.open = chain
        self.landing = np.full(len(chain.exits.rate), -1)
        exits = chain.exits
        lengths = exits.lengths.copy()
        step = np.zeros_like(lengths)
        tilts = np.zeros(len(caps))
        self.decay = np.full(len(lengths), np.inf)
        for face, decay in zip(faces, decays, strict=True):
            j = face.queue
            over = np.maximum(lengths[:, j] - caps[j], 0)
            lengths[:, j] -= -(-over // face.period) * face.period
            step[:, j] = face.period * (over > 0)
            tilts[j] = decay.root.theta
            self.decay = np.where(over > 0, np.minimum(self.decay, decay.rate), self.decay)
        for _ in range(_MOST_RETURNS):
            is_lost = (self.landing < 0) & (lengths >= 0).all(axis=1)
            keys = chain.states.lattice.encode(lengths[is_lost], exits.environment[is_lost])
            distinct, place = np.unique(keys, return_inverse=True)
            self.landing[is_lost] = chain.states.locate(distinct)[place]
            if not chain.comm.max(int((self.landing < 0).any())):
                break
            lengths[self.landing < 0] -= step[self.landing < 0]
        else:
            raise UnknownEdgeError("the states far out do not repeat those of a box")
        self.excess = np.expm1(np.minimum((exits.lengths - lengths) @ tilts, 500.0))

    def chain(self, *, is_delayed: bool) -> FiniteChain:
        """The closed chain. A delayed one is in continuous time, as only its gap is used."""
        from scipy.sparse import csr_array, diags_array

        chain = self.open
        exits = chain.exits
        rates = chain.rates
        excess: Floats = self.excess if is_delayed else 0 * self.excess
        is_loop = self.landing == exits.source + rates.first
        ends = (exits.source[~is_loop], self.landing[~is_loop])
        returns = csr_array(
            ((exits.rate * (1 + excess))[~is_loop], ends), (rates.owned, rates.size)
        )
        delay = np.bincount(exits.source, exits.rate * excess / self.decay, rates.owned)
        closed = csr_array(diags_array(1 / (1 + delay)) @ (rates.to_scipy() + returns))
        closed.sort_indices()
        loops = None
        if chain.loops is not None and not is_delayed:
            loops = chain.loops + np.bincount(exits.source, exits.rate * is_loop, rates.owned)
        return FiniteChain(RowBlock.from_scipy(closed, chain.comm), loops)
