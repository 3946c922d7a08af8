"""Randomized skipping and reflection of a random walk (Krenzler, Daduna and Otten, Section 2).

A walk with the transition matrix r proposes j, and accepts it with probability alpha[j]. After a
refusal it proposes again from j (skipping), or stays where it was (reflection). Matrices may be
dense or sparse, and come back as they were given. A pandas table goes by its labels, and so does a
Series or a dictionary with it; results are arrays in the order of the table's rows.

alpha may also be a matrix, whose entry (i, j) accepts the proposal of j from i, as in the
Metropolis-Hastings algorithm (Section 2.3.1). After a skipped proposal, i is the refused state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import stdtrit

from sparsenet.core import options
from sparsenet.core.errors import InputError, NoAnswerError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.parallel import memory
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.core.sparse.metzler import Metzler
from sparsenet.generators.kinds import rerouting
from sparsenet.inputs import labelled, matrices
from sparsenet.solvers.functionals import walks
from sparsenet.solvers.graph.classes import reach_from

RULES = ("skipping", "reflection")
_NEGLIGIBLE = 1e-18  # a chance of refusal under this share of its row's accepted chances is dropped


def skipping(r: Any, alpha: Any) -> Any:
    """The walk that proposes again from a refused state: (I - r (I - A))^-1 r A, equation (2.7).

    Parameters
    ----------
    r
        The transition matrix of the proposals.
    alpha
        The chance of accepting each state, which makes the diagonal of A; or a matrix of them.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        Sparse if `r` is.

    Raises
    ------
    InputError
        If they are not probabilities, or from some state every proposal is refused for ever.

    Examples
    --------
    >>> sn.randomization.skipping([[0, 1], [1, 0]], [1, 0.5])
    array([[0.5, 0.5],
           [1. , 0. ]])
    """
    walk, accept, _ = _read_walk_and_alpha(r, alpha)
    accepted, refused = _accepted_and_refused(walk, accept)
    if not reach_from(Metzler.from_scipy(walk.T.tocsr()).off, accepted.sum(axis=1) > 0).all():
        raise InputError("alpha: from some state every proposal is refused for ever; accept one")
    if not sp.issparse(r):
        return rerouting.skipping(walk.toarray(), accept.toarray() if accept.ndim > 1 else accept)
    # The series sum_k (r (I - A))^k r A, doubled in length at each step.
    while refused.count_nonzero():
        entries = min(np.diff(accepted.indptr)[refused.indices].sum(), walk.shape[0] ** 2)
        memory.require(SERIAL, 60.0 * entries, "skipping fills the matrix", "Use reflection")
        accepted = accepted + refused @ accepted
        refused = refused @ refused
        # Rows are normalised again, or their rounding errors would double each time.
        scale = sp.diags_array(1 / (accepted.sum(axis=1) + refused.sum(axis=1)))
        accepted = scale @ accepted
        refused = scale @ refused
        of_row = np.repeat(accepted.sum(axis=1), np.diff(refused.indptr))
        refused.data[refused.data < _NEGLIGIBLE * of_row] = 0
        refused.eliminate_zeros()
    return accepted


def reflection(r: Any, alpha: Any) -> Any:
    """The walk that stays where it is after a refusal: r A, with each row's rest on the diagonal.

    This is equation (2.14), corrected.

    Parameters
    ----------
    r, alpha
        As for `skipping`.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        Sparse if `r` is.

    Raises
    ------
    InputError
        If they are not probabilities.

    Examples
    --------
    >>> sn.randomization.reflection([[0, 1], [1, 0]], [0.25, 1])
    array([[0.  , 1.  ],
           [0.25, 0.75]])
    """
    walk, accept, _ = _read_walk_and_alpha(r, alpha)
    accepted, refused = _accepted_and_refused(walk, accept)
    reflected = sp.csr_array(accepted + sp.diags_array(refused.sum(axis=1)))
    return reflected if sp.issparse(r) else reflected.toarray()


def stationary_law(r: Any, alpha: Any, rule: str = "skipping") -> Floats:
    """The stationary law of the modified walk (Theorem 2.6, Proposition 2.8).

    It is in proportion to alpha_j eta_j, where eta is the stationary law of r.
    Reflection has that law only if r is reversible and alpha is a vector; if not, the reflected
    walk is solved. Under skipping the proposals follow r whatever is accepted, so with a matrix
    alpha the law is that of the accepted ones: sum_i eta_i r_ij alpha_ij, normalised.

    Parameters
    ----------
    r, alpha
        As for `skipping`.
    rule
        "skipping" or "reflection".

    Returns
    -------
    numpy.ndarray
        A probability for each state.

    Raises
    ------
    InputError
        If they are not probabilities, or no state that the walk returns to is accepted.

    Examples
    --------
    >>> sn.randomization.stationary_law([[0, 1], [1, 0]], [1, 0.25])
    array([0.8, 0.2])
    """
    walk, accept, _ = _read_walk_and_alpha(r, alpha)
    eta = walks.stationary(walk)
    reflects = options.choice("rule", rule, RULES) == "reflection"
    if reflects and (accept.ndim > 1 or not walks.is_reversible(walk, eta)):
        return walks.stationary(reflection(walk, accept))
    law = eta @ _accepted_and_refused(walk, accept)[0] if accept.ndim > 1 else eta * accept
    if not law.sum() > 0:
        raise InputError("alpha: it is 0 on every state that the walk returns to; accept one")
    return law / law.sum()


def peskun_dominates(first: Any, second: Any) -> bool:
    """Whether one walk is at least another everywhere off the diagonal (Definition 2.9).

    Parameters
    ----------
    first, second
        Transition matrices on the same states.

    Returns
    -------
    bool
        True if `first` dominates, to rounding.

    Raises
    ------
    InputError
        If one is no transition matrix, or their sizes differ.

    Examples
    --------
    >>> sn.randomization.peskun_dominates([[0, 1], [1, 0]], [[0.5, 0.5], [0.5, 0.5]])
    True
    """
    a, names = _read_walk(first, "first")
    b, others = _read_walk(second, "second")
    if a.shape != b.shape:
        raise InputError("the two matrices differ in size; give them the same states")
    b = labelled.reordered(b, others, names, "second")
    excess = (b * (1 - 1e-12) - a).tocoo()
    return not (excess.data[excess.row != excess.col] > 0).any()


def asymptotic_variance(r: Any, f: Any) -> float:
    """The limit of n times the variance of the mean of f over n steps of a walk.

    Parameters
    ----------
    r
        Its transition matrix.
    f
        A value for each state.

    Returns
    -------
    float
        The variance.

    Raises
    ------
    InputError
        If `r` is no transition matrix, or `f` does not fit it.

    Examples
    --------
    >>> round(sn.randomization.asymptotic_variance([[0.5, 0.5], [0.5, 0.5]], [0, 1]), 9)
    0.25
    """
    walk, names = _read_walk(r, "r")
    return walks.asymptotic_variance(walk, labelled.vector(f, names, walk.shape[0], "f"))


@dataclass(frozen=True)
class Walk:
    """How fast a reversible walk mixes.

    Attributes
    ----------
    gap
        1 - lambda_2, where lambda_2 is the second greatest eigenvalue.
    absolute_gap
        1 less the second greatest modulus of an eigenvalue.
    asymptotic_variance
        The asymptotic variance of f, if one was given.

    Examples
    --------
    >>> walk = sn.randomization.compare([[0.5, 0.5], [0.5, 0.5]], [1, 0.5]).reflection
    >>> round(walk.absolute_gap, 9)
    0.75
    """

    gap: float
    absolute_gap: float
    asymptotic_variance: float | None


@dataclass(frozen=True)
class Comparison:
    """How fast skipping and reflection mix, for the same walk and chances of acceptance.

    Attributes
    ----------
    skipping_dominates
        Whether skipping dominates in Peskun's order. It then has the smaller variance and the
        larger gap; its absolute gap can still be the smaller.
    skipping, reflection
        A `Walk` for each.

    Examples
    --------
    >>> sn.randomization.compare([[0.5, 0.5], [0.5, 0.5]], [1, 0.5]).skipping_dominates
    True
    """

    skipping_dominates: bool
    skipping: Walk
    reflection: Walk


def compare(r: Any, alpha: Any, f: Any = None) -> Comparison:
    """Compare how fast skipping and reflection mix, for a reversible walk (Proposition 2.10).

    Both are restricted to the states that they accept.

    Parameters
    ----------
    r, alpha
        As for `skipping`.
    f
        A value for each state, whose asymptotic variances are then compared too.

    Returns
    -------
    Comparison
        The gaps and variances of both.

    Raises
    ------
    InputError
        If `r` is not reversible, or the two rules have different laws.

    Examples
    --------
    >>> found = sn.randomization.compare([[0.5, 0.5], [0.5, 0.5]], [1, 0.5])
    >>> round(found.skipping.gap, 9), round(found.reflection.gap, 9)
    (1.0, 0.75)
    """
    walk, accept, names = _read_walk_and_alpha(r, alpha)
    if not walks.is_reversible(walk, walks.stationary(walk)):
        raise InputError(
            "r: it is not reversible, so the two rules need not share a law to compare at"
        )
    law = stationary_law(walk, accept)
    if accept.ndim > 1 and np.abs(stationary_law(walk, accept, "reflection") - law).sum() > 1e-10:
        raise InputError(
            "alpha: with this matrix the two rules have different laws, so there is none to "
            "compare at; give a vector"
        )
    keep = np.flatnonzero(law > 0)
    values = None if f is None else labelled.vector(f, names, len(law), "f")[keep]
    both = [
        sp.csr_array(rule(walk if sp.issparse(r) else walk.toarray(), accept))[keep][:, keep]
        for rule in (skipping, reflection)
    ]
    return Comparison(peskun_dominates(*both), *(_mixing(p, values) for p in both))


@dataclass(frozen=True)
class Sample:
    """An estimate from one path.

    Attributes
    ----------
    estimate, standard_error
        The estimate of the mean, and its standard error.
    interval
        A 95% confidence interval, which is valid for many cycles.
    steps
        The length of the path.

    Examples
    --------
    >>> found = sn.randomization.importance_sampling([[0, 1], [1, 0]], [1, 1], [0, 1], cycles=50)
    >>> found.estimate, found.steps
    (0.5, 100)
    """

    estimate: float
    standard_error: float
    interval: tuple[float, float]
    steps: int


def importance_sampling(
    r: Any,
    alpha: Any,
    f: Any,
    *,
    rule: str = "skipping",
    cycles: int = 10_000,
    start: int | str | None = None,
    seed: int = 0,
    max_steps: int = 10**9,
) -> Sample:
    """Estimate the mean of f under r's own law from a path of the modified walk (Section 2.3.2).

    The estimate is the sum of f / alpha along the path, over the sum of 1 / alpha. Its standard
    error comes from the cycles between returns to one state, which are independent.

    Parameters
    ----------
    r, alpha
        As for `skipping`; `alpha` is a positive vector.
    f
        A value for each state.
    rule
        "skipping" or "reflection".
    cycles, start
        The path makes so many returns to this state, by default the first.
    seed
        The seed of the random numbers, which fixes the path.
    max_steps
        The steps after which to give up.

    Returns
    -------
    Sample
        The estimate and its error.

    Raises
    ------
    InputError
        If a state is never accepted, or reflection is asked of a walk that is not reversible.
    NoAnswerError
        If the returns take over `max_steps`.

    Examples
    --------
    >>> found = sn.randomization.importance_sampling([[0.5, 0.5], [0.5, 0.5]], [1, 0.5], [0, 1])
    >>> abs(found.estimate - 0.5) < 4 * found.standard_error
    True
    """
    walk, accept, names = _read_walk_and_alpha(r, alpha)
    reflects = options.choice("rule", rule, RULES) == "reflection"
    if accept.ndim > 1:
        raise InputError("alpha: the weights 1 / alpha need one value a state; give a vector")
    if not accept.all():
        raise InputError("alpha: importance sampling must visit every state; make it positive")
    if reflects and not walks.is_reversible(walk, walks.stationary(walk)):
        raise InputError("r: it is not reversible, so reflection would be biased; use skipping")
    weights = np.array([labelled.vector(f, names, len(accept), "f"), np.ones(len(accept))]) / accept
    start = _start_state(start, names, len(accept))
    cycles = options.whole(cycles, "cycles", 2, 10**8)
    max_steps = options.whole(max_steps, "max_steps", 1, 2**62)
    rng = np.random.default_rng(options.whole(seed, "seed", most=2**53))
    sums, steps = walks.cycles(
        walk.indptr,
        walk.indices,
        walk.data,
        accept,
        reflects,
        weights,
        start,
        cycles,
        max_steps,
        rng,
    )
    if sums.shape[1] < cycles:
        raise NoAnswerError(
            f"{max_steps:,} steps gave only {sums.shape[1]:,} returns; start in a likelier state"
        )
    estimate = float(sums[0].sum() / sums[1].sum())
    error = float(np.std(sums[0] - estimate * sums[1], ddof=1) / sums[1].mean() / math.sqrt(cycles))
    reach = float(stdtrit(cycles - 1, 0.975)) * error
    return Sample(estimate, error, (estimate - reach, estimate + reach), steps)


def _start_state(start: int | str | None, names: Sequence[str] | None, size: int) -> int:
    """The number of the state at which the cycles start, which may be given by its label."""
    index = labelled.Index(names, size)
    if start is not None and names and (index.has_numbers or isinstance(start, str)):
        return int(index.places([start], is_partial=True)[0])
    return options.whole(0 if start is None else start, "start", most=size - 1)


def _read_walk(r: Any, what: str) -> tuple[Any, Sequence[str] | None]:
    """A checked sparse transition matrix, and the labels of its states if it has any."""
    matrix, names = labelled.square(r)
    return matrices.stochastic(matrix, what), names


def _read_walk_and_alpha(r: Any, alpha: Any) -> tuple[Any, Any, Sequence[str] | None]:
    """The checked walk; alpha in the order of its states, as a vector or a sparse matrix; and their
    labels."""
    walk, names = _read_walk(r, "r")
    if labelled.is_matrix(alpha):
        matrix, own = labelled.square(alpha)
        accept = matrices.as_sparse(matrix, "alpha")
        if accept.shape != walk.shape:
            raise InputError(f"alpha: give a vector or a square matrix of {walk.shape[0]:,} rows")
        accept = labelled.reordered(accept, own, names, "alpha")
    else:
        accept = labelled.vector(alpha, names, walk.shape[0], "alpha")
    if not (accept.min() >= 0 and 0 < accept.max() <= 1):
        raise InputError("alpha: give probabilities from 0 to 1, not all 0")
    return walk, accept, names


def _accepted_and_refused(walk: Any, accept: Any) -> tuple[Any, Any]:
    """The chance of each proposal that is accepted, and of each that is refused."""
    jumps = walk.tocoo()
    share = accept[jumps.row, jumps.col] if accept.ndim > 1 else accept[jumps.col]
    accepted, refused = (
        sp.csr_array((jumps.data * part, jumps.coords), walk.shape) for part in (share, 1 - share)
    )
    accepted.eliminate_zeros()
    refused.eliminate_zeros()
    return accepted, refused


def _mixing(walk: Any, f: Floats | None) -> Walk:
    gap, absolute_gap = walks.reversible_gaps(walk)
    return Walk(gap, absolute_gap, None if f is None else walks.asymptotic_variance(walk, f))
