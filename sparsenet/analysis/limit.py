"""Fluid and Gaussian limits, as arrivals speed up by N and the environment by N^alpha."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sparsenet.core import options
from sparsenet.core.comm import SERIAL
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import ConvergenceError, InputError, UnstableError
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.generators.model import Model, State
from sparsenet.generators.moments.linearity import required_form
from sparsenet.generators.variants import is_steered
from sparsenet.inputs import arguments, labelled, matrices, running, starts
from sparsenet.inputs.arguments import Reals
from sparsenet.inputs.chain_input import interpret
from sparsenet.inputs.modelfile import from_dict
from sparsenet.inputs.starts import Start
from sparsenet.results.limit import GaussianAt, Limit
from sparsenet.results.moments import Spread
from sparsenet.solvers.stationary.long_run import Classified, long_run
from sparsenet.theory import diffusion
from sparsenet.theory.diffusion import Diffusion
from sparsenet.theory.moment_system import environment_chain

MAX_DEVIATION = 4096


def limit(
    model: Model,
    *,
    alpha: float = 1.0,
    times: Reals | None = None,
    lag: float | None = None,
    tol: float = DEFAULT_TOL,
    start: Start = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Limit:
    """The limit of an affine model with no multiplicative jumps. It starts from N times `start`."""
    with running.working_on(model, threads):
        alpha, state = arguments.real(alpha, option("alpha")), starts.state_of(model, start)
        model, state = required_form(model, state, mirrors=False)
        if why := diffusion.obstacle(model, alpha) if model.queues else "every variable has a max":
            origin = f"{model.origin}: " * bool(model.origin)
            raise InputError(
                f"{origin}the model has no Gaussian limit: {why}. See moments or solve"
            )
        found, error = diffusion.diffusion_of(model, state, alpha)
        first = np.array([1, *state.lengths, *[0] * len(model.counters)], dtype=float)
        result = _report(model, found, first, 0 * first, alpha, times, lag, error)
        if result.accuracy["relative"] > options.tolerance(tol):
            raise ConvergenceError(
                f"rounding leaves an error near {result.accuracy['relative']:.0e}; raise "
                f"{option('tol')}"
            )
        comm = running.ranks_for(engine)
        return replace(result, comm=comm, warnings=warn(comm, list(result.warnings)))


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
) -> Limit:
    """The limit of an infinite-server network with any input that has a central limit theorem
    (Lebedev, Chechelnitsky and Livinska, Theorems 2 and 3). Its nodes are called "1", "2", ...,
    in the order of the covariance's rows; pandas tables and Series go by their labels.

    rates, covariance: of the input, per unit of time.
    loaded: start at N times the fluid's fixed point, plus sqrt(N) times `offset`; else empty.
    """
    (covariance, names), (routing, nodes) = map(labelled.square, (covariance, routing))
    sigma = matrices.as_sparse(covariance, "covariance").toarray()
    routing, names = labelled.reordered(routing, nodes, names, "routing"), names or nodes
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
    inflow, speeds = (
        labelled.vector(rates, names, size, "rates"),
        labelled.vector(service, names, size, "service"),
    )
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
    found, first = replace(found, noise=found.noise + steady_noise), np.eye(size + 1)[0]
    if loaded:
        if (settled := found.steady(first)) is None:
            raise InputError("routing: some customers never leave, so there is no loaded start")
        first = settled[0]
    shift = np.append(
        0.0, np.zeros(size) if offset is None else labelled.vector(offset, names, size, "offset")
    )
    return _report(model, found, first, shift, 1.0, times, lag, 0.0)


def _report(
    model: Model,
    found: Diffusion,
    first: Floats,
    shift: Floats,
    alpha: float,
    times: Reals | None,
    lag: float | None,
    error: float,
) -> Limit:
    lag = None if lag is None else arguments.real(lag, option("lag"), 0)
    sums, counters = (
        np.pad(model.grouping, ((0, 0), (1, len(model.counters)))),
        slice(1 + found.queues, None),
    )

    def named(z: Floats) -> dict[str, float]:
        return dict(zip(model.groups, (sums @ z).tolist(), strict=True))

    def counted(means: Floats, variances: Floats) -> dict[str, Spread]:
        return dict(
            zip(
                model.counters,
                map(Spread, means[counters].tolist(), variances.tolist()),
                strict=True,
            )
        )

    def gaussian(z: Floats, covariance: Floats) -> tuple[float, Any, Floats, Floats | None]:
        lagged = None if lag is None else sums @ found.lagged(covariance, lag) @ sums.T
        return diffusion.exponent(model, alpha), named(z), sums @ covariance @ sums.T, lagged

    moments, errors = [], [error]
    for time in [] if times is None else arguments.reals(times, option("times")):
        z, covariance, more = found.at(first, time)
        offset = named(scipy.linalg.expm(time * found.drift) @ shift)
        moments.append(
            GaussianAt(
                *gaussian(z, covariance), time, counted(z, covariance.diagonal()[counters]), offset
            )
        )
        errors.append(error + more)
    settled, note = (
        found.steady(first),
        "some customers never leave, so the limit has no steady state",
    )
    if settled is None and not moments:
        raise UnstableError(f"{note}. Give {option('times')}")
    z, covariance, variances, more = settled or (
        np.nan * first,
        np.nan * found.drift,
        np.nan * first[counters],
        0.0,
    )
    accuracy = {"relative": max(*errors, error + more)}
    return Limit(
        *gaussian(z, covariance),
        alpha,
        counted(found.drift @ z, variances),
        tuple(moments),
        accuracy,
        (note,) * (settled is None),
    )


def deviation_matrix(chain: Any) -> Floats:
    """The integral of P(t) - Pi over all time, for a small generator or a model's environment.

    For a transition matrix it is the sum of P^n - Pi.
    """
    if isinstance(chain, Model) and is_steered(chain):
        raise InputError("departures move this environment, so it is not a chain by itself")
    classified = (
        environment_chain(chain, SERIAL)
        if isinstance(chain, Model)
        else Classified.of(interpret(chain, "scipy", None, False).rates)
    )
    if (size := classified.rates.size) > MAX_DEVIATION or classified.count() > 1:
        raise InputError(
            f"a deviation matrix is dense: give one class of at most {MAX_DEVIATION:,} states"
        )
    ergodic = np.tile(long_run(classified, 1e-12, "auto", None).probability, (size, 1))
    max_rate = classified.balance.exit.max() or 1.0
    return np.linalg.solve(
        max_rate * ergodic - classified.rates.generator().toarray(), np.eye(size) - ergodic
    )
