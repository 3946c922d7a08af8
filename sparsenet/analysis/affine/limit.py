"""Fluid and Gaussian limits, as arrivals speed up by N and the environment by N^alpha."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sparsenet.core import options
from sparsenet.core.errors import ConvergenceError, InputError, UnstableError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import required_form
from sparsenet.inputs import arguments, labelled, matrices, running, starts
from sparsenet.inputs.arguments import Reals
from sparsenet.inputs.modelfile import from_dict
from sparsenet.inputs.starts import Start
from sparsenet.results.moments.exact import Spread
from sparsenet.results.moments.limit import GaussianAt, Limit, Part
from sparsenet.results.provenance import with_provenance
from sparsenet.theory import diffusion
from sparsenet.theory.diffusion import Diffusion

_PARTS = ("input", "service", "start")  # the sources of noise, in the order of `Diffusion.parts`


@with_provenance
def limit(
    model: Model,
    *,
    alpha: float = 1.0,
    times: Reals | None = None,
    lag: float | None = None,
    parts: bool = False,
    tol: float = DEFAULT_TOL,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Limit:
    """The fluid and Gaussian limits as arrivals become N times as fast.

    Parameters
    ----------
    model
        One with affine rates and no multiplicative jumps.
    alpha
        The environment becomes N^alpha times as fast.
    times
        Also the limits at these times.
    lag
        Also the covariance between now and so much later.
    parts
        Also split each covariance into the noise of the input, of service and routing, and of the
        customers at the start (R1, R2 and R3 of Lebedev, Chechelnitsky and Livinska).
    tol
        The relative error allowed.
    start
        At time 0 the queues are N times these.
    engine, threads
        As for `stationary`.

    Returns
    -------
    Limit
        In the steady state, and at each time.

    Raises
    ------
    InputError
        If the model has no such limit, or an option cannot be used.
    NoAnswerError
        If the result misses the tolerance.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 3, "service": 2, "servers": "inf"}})
    >>> found = sn.limit(model)
    >>> round(found.fluid["a"], 9), found.covariance
    (1.5, array([[1.5]]))
    """
    with running.working_on(model, threads):
        alpha = arguments.real(alpha, option("alpha"))
        state = starts.state_of(model, start)
        model, state = required_form(model, state, mirrors=False)
        why = diffusion.obstacle(model, alpha) if model.queues else "every variable has a max"
        if why:
            origin = f"{model.origin}: " if model.origin else ""
            raise InputError(f"{origin}the model has no Gaussian limit: {why}. {_remedy(model)}")
        if parts and (why := diffusion.entangled(model, alpha)):
            raise InputError(
                f"{option('parts', True)}: {why}, and the covariance does not split. Leave it out, "
                f"or use an {option('alpha')} above 1"
            )
        found, error = diffusion.diffusion_of(model, state, alpha)
        first = np.array([1, *state.lengths, *[0] * len(model.counters)], dtype=float)
        view = _View(model, found, first, alpha, lag, parts)
        result = _report(view, times, np.zeros_like(first), error)
        if result.accuracy["relative"] > options.tolerance(tol):
            raise ConvergenceError(
                f"rounding leaves an error near {result.accuracy['relative']:.0e}; raise "
                f"{option('tol')}"
            )
        comm = running.ranks_for(engine)
        return replace(result, comm=comm, warnings=warn(comm, list(result.warnings)))


def _remedy(model: Model) -> str:
    if model.queues and not diffusion.obstacle(model, 1.0):
        return f"Use {option('alpha', 1)}"
    return "Use solve" if affine.obstacle(model) else "Use moments"


@with_provenance
def network_limit(
    rates: Any,
    covariance: Any,
    service: Any,
    routing: Any = None,
    *,
    times: Reals | None = None,
    lag: float | None = None,
    loaded: bool = False,
    offset: Any = None,
    parts: bool = False,
) -> Limit:
    """The limit of an infinite-server network with any input that has a central limit theorem.

    See Lebedev, Chechelnitsky and Livinska, Theorems 2 and 3. The nodes are called "1", "2", ...,
    in the order of the covariance's rows; pandas tables and Series go by their labels.

    Parameters
    ----------
    rates, covariance
        Of the input, for each unit of time.
    service
        Each node's rate of service.
    routing
        The chance of going from each node to each other; by default all leave.
    times, lag, parts
        As for `limit`.
    loaded, offset
        Start at N times the fluid's fixed point, plus sqrt(N) times `offset`; or else empty.

    Returns
    -------
    Limit
        In the steady state, and at each time.

    Raises
    ------
    InputError
        If the sizes disagree, or a value is out of its range.

    Examples
    --------
    >>> sn.network_limit([3], [[5]], [2]).covariance
    array([[2.]])
    """
    covariance, names = labelled.square(covariance)
    routing, nodes = labelled.square(routing)
    sigma = _covariance_matrix(covariance)
    size = len(sigma)
    routing = labelled.reordered(routing, nodes, names, "routing")
    names = names or nodes
    routes = np.zeros((size, size))
    if routing is not None:
        routes = matrices.as_sparse(routing, "routing").toarray()
    inflow = labelled.vector(rates, names, size, "rates")
    speeds = labelled.vector(service, names, size, "service")
    if len(routes) != size or inflow.min() < 0:
        raise InputError(f"give a routing matrix of {size} rows, and rates of 0 or more")
    model = _network_with_no_input(speeds, routes)
    found = _with_input(diffusion.diffusion_of(model, State((0,) * size), 1.0)[0], inflow, sigma)
    first = np.eye(size + 1)[0]
    if loaded:
        steady = found.steady(first)
        if steady is None:
            raise InputError("routing: some customers never leave, so there is no loaded start")
        first = steady[0]
    shift = np.zeros(size + 1)
    if offset is not None:
        shift[1:] = labelled.vector(offset, names, size, "offset")
    return _report(_View(model, found, first, 1.0, lag, parts), times, shift, 0.0)


def _covariance_matrix(given: Any) -> Floats:
    sigma = matrices.as_sparse(given, "covariance").toarray()
    if (
        not np.isfinite(sigma).all()
        or not np.allclose(sigma, sigma.T)
        or np.linalg.eigvalsh(sigma)[0] < -1e-12 * sigma.trace()
    ):
        raise InputError("covariance: give a symmetric matrix with no negative eigenvalue")
    return sigma


def _network_with_no_input(speeds: Floats, routes: Floats) -> Model:
    queues = {
        str(i + 1): {"service": speed, "routes": {str(j + 1): p for j, p in enumerate(row)}}
        for i, (speed, row) in enumerate(zip(speeds, routes, strict=True))
    }
    return replace(from_dict({"kind": "common-inputs", "queues": queues}), counters=())


def _with_input(found: Diffusion, rates: Floats, covariance: Floats) -> Diffusion:
    """Add an input that does not depend on the state. It is a multiple of coordinate 0, which is
    the constant 1."""
    drift = found.drift.copy()
    drift[1:, 0] = rates
    column = sp.csr_array(np.pad(covariance, (1, 0)).reshape(-1, 1))
    return replace(found, drift=drift, noise=found.noise + column @ sp.eye_array(1, drift.size))


def _report(view: _View, times: Reals | None, shift: Floats, error: float) -> Limit:
    """The limit at each time and in the steady state.

    `shift` is the start's offset on the Gaussian scale, and `error` that of the coefficients.
    """
    found = view.diffusion
    first = view.first
    instants = [] if times is None else arguments.reals(times, option("times"))
    in_time = [_at_time(view, time, shift) for time in instants]
    steady = found.steady(first)
    note = "some customers never leave, so the limit has no steady state"
    if steady is None and not instants:
        raise UnstableError(f"{note}. Give {option('times')}")
    unknown = (np.nan * first, np.nan * found.drift, np.nan * first[view.counters], 0.0)
    fluid, covariance, variances, steady_error = steady or unknown
    split = [((steady and part.steady(start)) or unknown)[1] for part, start in view.parts]
    return Limit(
        **view.gaussian(fluid, covariance, split),
        alpha=view.alpha,
        rates=view.counted(found.drift @ fluid, variances),
        times=tuple(at for at, _ in in_time),
        accuracy={"relative": error + max([steady_error, *(own for _, own in in_time)])},
        warnings=() if steady else (note,),
        coordinates=view.model.queues,
        drift=found.drift[view.queues, view.queues],
        inflow=found.drift[view.queues, 0],
    )


def _at_time(view: _View, time: float, shift: Floats) -> tuple[GaussianAt, float]:
    """The limit at one time, and its relative error."""
    fluid, covariance, error = view.diffusion.at(view.first, time)
    size = np.abs(covariance).max() or 1.0
    split = []
    for part, start in view.parts:
        _, matrix, own_error = part.at(start, time)
        split.append(matrix)
        # A part's error counts on the scale of the whole.
        error = max(error, own_error * float(np.abs(matrix).max() / size))
    at = GaussianAt(
        **view.gaussian(fluid, covariance, split),
        time=time,
        counts=view.counted(fluid, covariance.diagonal()[view.counters]),
        offset=view.named(scipy.linalg.expm(time * view.diffusion.drift) @ shift),
    )
    return at, error


class _View:
    """Puts a diffusion's vectors and matrices, which are on (1, queues, counters), in the user's
    names. It starts at `first`. `parts` has a diffusion and a start for each source of noise, if
    the covariance is to be split."""

    def __init__(
        self,
        model: Model,
        found: Diffusion,
        first: Floats,
        alpha: float,
        lag: float | None,
        is_split: bool,
    ) -> None:
        self.model = model
        self.diffusion = found
        self.first = first
        self.alpha = alpha
        self.lag = None if lag is None else arguments.real(lag, option("lag"), 0)
        self.parts = found.parts(first) if is_split else []
        self.sums = np.pad(model.grouping, ((0, 0), (1, len(model.counters))))
        self.queues = slice(1, 1 + found.queues)
        self.counters = slice(1 + found.queues, None)

    def named(self, vector: Floats) -> dict[str, float]:
        return dict(zip(self.model.groups, (self.sums @ vector).tolist(), strict=True))

    def counted(self, means: Floats, variances: Floats) -> dict[str, Spread]:
        spreads = map(Spread, means[self.counters].tolist(), variances.tolist())
        return dict(zip(self.model.counters, spreads, strict=True))

    def gaussian(self, fluid: Floats, covariance: Floats, split: list[Floats]) -> dict[str, Any]:
        """The fields of a `Gaussian`."""
        parts = (Part(**self._covariances(matrix)) for matrix in split)
        return self._covariances(covariance) | {
            "beta": diffusion.exponent(self.model, self.alpha),
            "fluid": self.named(fluid),
            "diffusion": self.diffusion.noise_at(fluid)[self.queues, self.queues],
            "parts": dict(zip(_PARTS, parts, strict=True)) if split else None,
        }

    def _covariances(self, matrix: Floats) -> dict[str, Any]:
        sums = self.sums
        lagged = None
        if self.lag is not None:
            lagged = sums @ self.diffusion.lagged(matrix, self.lag) @ sums.T
        return {"covariance": sums @ matrix @ sums.T, "lagged_covariance": lagged}
