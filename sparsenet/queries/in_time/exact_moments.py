"""The means and covariances of an affine model, where no set of states gives them their digits.

A jump that is too rare to matter to the law, and too large to be followed, may yet dominate a
variance. The moment equations need no states.
"""

import numpy as np

from sparsenet.core.errors import NoAnswerError
from sparsenet.generators.moments import affine
from sparsenet.generators.moments.linearity import NotAffineError, affine_form
from sparsenet.laws.listed import KnownMoments
from sparsenet.solvers.balance import EPSILON
from sparsenet.theory import moment_system
from sparsenet.theory.moment_system import MomentTable
from sparsenet.truncation.space import StateSpace

_TOL = 1e-13  # of the raw moments, of which a covariance is a difference


def moments_at(space: StateSpace, times: list[float]) -> list[KnownMoments] | None:
    """The moments from the space's one start; None if the equations do not close. Collective."""
    model = space.model
    start = space.start
    if space.is_mixed or model.is_discrete:
        return None
    try:
        if model.written_rates is not None:
            model, start = affine_form(model, start, mirrors=True)
        if affine.obstacle(model):
            return None
        tables = moment_system.in_time(model, space.comm, start, 2, times, _TOL)
    except (NotAffineError, NoAnswerError):
        return None
    return [_of_groups(space, table) for table in tables]


def _of_groups(space: StateSpace, table: MomentTable) -> KnownMoments:
    """From the binomial moments: E n_i n_j is one itself, and E n^2 = 2 E C(n, 2) + E n."""
    grouping = space.model.grouping
    queues = range(grouping.shape[1])
    index = table.basis.index
    singles = [index[j,] for j in queues]
    pairs = [[index[min(i, j), max(i, j)] for j in queues] for i in queues]
    values = table.comm.sum(table.values.sum(axis=0))
    errors = table.comm.sum(table.errors.sum(axis=0)) + 8 * EPSILON * values
    (means, products), (mean_errors, product_errors) = (
        (
            grouping @ own[singles],
            grouping @ (own[pairs] + np.diag(own[pairs].diagonal() + own[singles])) @ grouping.T,
        )
        for own in (values, errors)
    )
    crossed = np.outer(means + mean_errors, mean_errors)
    covariance = products - np.outer(means, means)
    return KnownMoments(means, mean_errors, covariance, product_errors + crossed + crossed.T)
