"""Fluid and Gaussian limits, as arrivals speed up by N and the environment by N^alpha."""

from collections.abc import Sequence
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
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import required_form
from sparsenet.generators.variants import is_steered
from sparsenet.inputs import arguments, labelled, matrices, running, starts
from sparsenet.inputs.arguments import Reals
from sparsenet.inputs.matrix_input import interpret
from sparsenet.inputs.modelfile import from_dict
from sparsenet.inputs.starts import Start
from sparsenet.results.moments.exact import Spread
from sparsenet.results.moments.limit import GaussianAt, Limit, Part
from sparsenet.results.provenance import with_provenance
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.theory import diffusion
from sparsenet.theory.deviation import weighted_deviation
from sparsenet.theory.diffusion import Diffusion
from sparsenet.theory.moment_system import environment_chain

MAX_DEVIATION = 4096
_PARTS = ("input", "service", "start")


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
        if why := diffusion.obstacle(model, alpha) if model.queues else "every variable has a max":
            origin = f"{model.origin}: " * bool(model.origin)
            raise InputError(f"{origin}the model has no Gaussian limit: {why}. {_instead(model)}")
        if parts and (why := diffusion.entangled(model, alpha)):
            raise InputError(
                f"{option('parts', True)}: {why}, and the covariance does not split. Leave it out, "
                f"or use an {option('alpha')} above 1"
            )
        found, error = diffusion.diffusion_of(model, state, alpha)
        first = np.array([1, *state.lengths, *[0] * len(model.counters)], dtype=float)
        result = _report(model, found, first, 0 * first, alpha, times, lag, error, parts)
        if result.accuracy["relative"] > options.tolerance(tol):
            raise ConvergenceError(
                f"rounding leaves an error near {result.accuracy['relative']:.0e}; raise "
                f"{option('tol')}"
            )
        comm = running.ranks_for(engine)
        return replace(result, comm=comm, warnings=warn(comm, list(result.warnings)))


def _instead(model: Model) -> str:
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
    (covariance, names), (routing, nodes) = map(labelled.square, (covariance, routing))
    sigma = matrices.as_sparse(covariance, "covariance").toarray()
    routing = labelled.reordered(routing, nodes, names, "routing")
    names = names or nodes
    size = len(sigma)
    if (
        not np.isfinite(sigma).all()
        or not np.allclose(sigma, sigma.T)
        or np.linalg.eigvalsh(sigma)[0] < -1e-12 * sigma.trace()
    ):
        raise InputError("covariance: give a symmetric matrix with no negative eigenvalue")
    routes = (
        np.zeros((size, size))
        if routing is None
        else matrices.as_sparse(routing, "routing").toarray()
    )
    inflow = labelled.vector(rates, names, size, "rates")
    speeds = labelled.vector(service, names, size, "service")
    if len(routes) != size or inflow.min() < 0:
        raise InputError(f"give a routing matrix of {size} rows, and rates of 0 or more")
    queues = {
        str(i + 1): {
            "service": speeds[i],
            "routes": {str(j + 1): p for j, p in enumerate(routes[i])},
        }
        for i in range(size)
    }
    model = replace(from_dict({"kind": "common-inputs", "queues": queues}), counters=())
    found = diffusion.diffusion_of(model, State((0,) * size), 1.0)[0]
    found.drift[1:, 0] = inflow
    steady_noise = sp.csr_array(np.pad(sigma, (1, 0)).reshape(-1, 1)) @ sp.eye_array(
        1, (size + 1) ** 2
    )
    found = replace(found, noise=found.noise + steady_noise)
    first = np.eye(size + 1)[0]
    if loaded:
        if (settled := found.steady(first)) is None:
            raise InputError("routing: some customers never leave, so there is no loaded start")
        first = settled[0]
    shift = np.append(
        0.0, np.zeros(size) if offset is None else labelled.vector(offset, names, size, "offset")
    )
    return _report(model, found, first, shift, 1.0, times, lag, 0.0, parts)


def deviation_matrix(chain: Any, gamma: Any = None) -> Floats:
    """The integral of P(t) - Pi over all time; for a transition matrix, the sum of P^n - Pi.

    It warns if rounding may reach 1e-8 of a row's size.

    Parameters
    ----------
    chain
        A matrix of up to 4,096 states, or a model, for its environment.
    gamma
        Weight row i by exp(-gamma_i t) (Blom, De Turck and Mandjes, Section 2). It is one rate, or
        one for each state, in order or by name.

    Returns
    -------
    numpy.ndarray
        A dense square matrix.

    Raises
    ------
    InputError
        If the chain or `gamma` cannot be used.

    Examples
    --------
    >>> sn.deviation_matrix([[-1, 1], [3, -3]])
    array([[ 0.0625, -0.0625],
           [-0.1875,  0.1875]])
    """
    if isinstance(chain, Model) and is_steered(chain):
        raise InputError("departures move this environment, so it is not a chain by itself")
    given = None if isinstance(chain, Model) else interpret(chain, "scipy", None, False)
    classified = Classified.of(given.rates) if given else environment_chain(chain, SERIAL)
    if (size := classified.rates.size) > MAX_DEVIATION or classified.count() > 1:
        raise InputError(
            f"a deviation matrix is dense: give one class of at most {MAX_DEVIATION:,} states"
        )
    names = given.source.names if given else list(map(chain.environment.label, range(size)))
    matrix, error = weighted_deviation(
        classified.rates.generator().toarray(),
        long_run(classified, 1e-12, "auto", None).probability,
        _decay_rates(gamma, names, size),
        is_discrete=bool(given and given.chain.loops is not None),
    )
    note = f"the chain is stiff, so the deviation matrix has a relative error near {error:.0e}"
    if not error < 0.1:
        raise ConvergenceError(f"{note}; give a larger gamma")
    warn(SERIAL, [note] * (error > DEFAULT_TOL))
    return matrix


def _decay_rates(gamma: Any, names: Sequence[str] | None, size: int) -> Floats:
    if gamma is None or np.isscalar(gamma):
        return np.full(size, 0.0 if gamma is None else arguments.real(gamma, "gamma", 0))
    if (rates := labelled.vector(gamma, names, size, "gamma")).min() < 0:
        raise InputError("gamma: give rates of 0 or more")
    return rates


def _report(
    model: Model,
    found: Diffusion,
    first: Floats,
    shift: Floats,
    alpha: float,
    times: Reals | None,
    lag: float | None,
    error: float,
    parts: bool,
) -> Limit:
    lag = None if lag is None else arguments.real(lag, option("lag"), 0)
    view = _View(model, found, alpha, lag, found.parts(first) if parts else [])
    moments = []
    errors = [0.0]
    for time in [] if times is None else arguments.reals(times, option("times")):
        z, covariance, more = found.at(first, time)
        split = [part.at(start, time)[1:] for part, start in view.sources]
        moments.append(
            GaussianAt(
                **view.gaussian(z, covariance, [matrix for matrix, _ in split]),
                time=time,
                counts=view.counted(z, covariance.diagonal()[view.counters]),
                offset=view.named(scipy.linalg.expm(time * found.drift) @ shift),
            )
        )
        errors += [more, *(e * _share(matrix, covariance) for matrix, e in split)]
    settled = found.steady(first)
    note = "some customers never leave, so the limit has no steady state"
    if settled is None and not moments:
        raise UnstableError(f"{note}. Give {option('times')}")
    unknown = (np.nan * first, np.nan * found.drift, np.nan * first[view.counters], 0.0)
    z, covariance, variances, more = settled or unknown
    lasting = [((settled and part.steady(start)) or unknown)[1] for part, start in view.sources]
    return Limit(
        **view.gaussian(z, covariance, lasting),
        alpha=alpha,
        rates=view.counted(found.drift @ z, variances),
        times=tuple(moments),
        accuracy={"relative": error + max(*errors, more)},
        warnings=(note,) * (settled is None),
        coordinates=model.queues,
        drift=found.drift[view.queues, view.queues],
        inflow=found.drift[view.queues, 0],
    )


def _share(part: Floats, whole: Floats) -> float:
    """A part's error counts on the scale of the whole."""
    return float(np.abs(part).max() / (np.abs(whole).max() or 1.0))


class _View:
    """From vectors and matrices on (1, queues, counters) to the user's names."""

    def __init__(
        self,
        model: Model,
        found: Diffusion,
        alpha: float,
        lag: float | None,
        sources: list[tuple[Diffusion, Floats]],
    ) -> None:
        self.model = model
        self.found = found
        self.lag = lag
        self.sources = sources
        self.beta = diffusion.exponent(model, alpha)
        self.sums = np.pad(model.grouping, ((0, 0), (1, len(model.counters))))
        self.queues = slice(1, 1 + found.queues)
        self.counters = slice(1 + found.queues, None)

    def named(self, z: Floats) -> dict[str, float]:
        return dict(zip(self.model.groups, (self.sums @ z).tolist(), strict=True))

    def counted(self, means: Floats, variances: Floats) -> dict[str, Spread]:
        spreads = map(Spread, means[self.counters].tolist(), variances.tolist())
        return dict(zip(self.model.counters, spreads, strict=True))

    def gaussian(self, z: Floats, covariance: Floats, split: list[Floats]) -> dict[str, Any]:
        """The fields of a `Gaussian`."""
        parts = (Part(**self._covariances(matrix)) for matrix in split)
        return self._covariances(covariance) | {
            "beta": self.beta,
            "fluid": self.named(z),
            "diffusion": self.found.noise_at(z)[self.queues, self.queues],
            "parts": dict(zip(_PARTS, parts, strict=True)) if split else None,
        }

    def _covariances(self, matrix: Floats) -> dict[str, Any]:
        sums = self.sums
        lag = self.lag
        lagged = None if lag is None else sums @ self.found.lagged(matrix, lag) @ sums.T
        return {"covariance": sums @ matrix @ sums.T, "lagged_covariance": lagged}
