"""Small models with known laws, and single truncations of them."""

import numpy as np

import sparsenet as sn
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.long_run.truncated.estimator import ErrorEstimator
from sparsenet.sources.model import state_space
from sparsenet.truncation.region import Region


def queues(*loads, **more):
    """Independent M/M/1 queues a, b, ... with the service rate 1, whose law is geometric."""
    nodes = {
        name: {"arrival": load, "service": 1} for name, load in zip("abc", loads, strict=False)
    }
    return sn.jackson(queues=nodes, **more)


def birth_death(birth, death, start=0, **more):
    """One variable n, whose rates may be formulas."""
    events = [{"rate": birth, "change": {"n": 1}}, {"rate": death, "change": {"n": -1}}]
    return sn.events(variables={"n": {"start": start}}, events=events, **more)


def box(space, *caps):
    return Region.box(np.array(caps), space.start).states(space)


def lengths_of(states):
    return states.lattice.decode(states.keys)[0]


def estimator_of(model, method="auto", **tolerance):
    return ErrorEstimator(state_space(model, method=method), Tolerance(**tolerance))


def errors_on_box(estimator, *caps, solver_tol=1e-12, **options):
    """Solve the estimator's model on a box, and find the errors of that."""
    space = estimator.space
    solver = estimator.solver
    chain = solver.assemble(box(space, *caps), space.start)
    stage = solver.solve(chain, solver.classify(chain), solver_tol, None, **options)
    return estimator.errors_of(stage)
