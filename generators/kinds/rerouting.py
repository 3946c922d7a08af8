"""Randomized skipping and reflection of a routing matrix (Krenzler, Daduna and Otten, Section 2).

A walk proposes j from i with probability r(i, j), and accepts it with probability alpha(j).
Skipping also takes a matrix alpha(i, j).
"""

import numpy as np

from sparsenet.core.kernels.compiled import Floats


def skipping(routing: Floats, acceptance: Floats) -> Floats:
    """The routing matrix when a walk that is refused at j proposes again from j.

    It is (I - r (I - A))^-1 r A with A = diag(alpha), equation (2.7). The refused states are
    eliminated one by one with no subtraction, so that a route which cannot happen gets exactly 0. A
    walk that would be refused for ever stays where it was.
    """
    accepted = routing * acceptance
    refused = routing * (1 - acceptance)
    stuck = np.zeros((len(routing), 1), accepted.dtype)
    for j in np.flatnonzero(refused.any(axis=0)):
        entering = refused[:, j].copy()
        refused[:, j] = 0
        onward = accepted[j].sum() + refused[j].sum() + stuck[j, 0]
        if onward == 0:
            stuck[:, 0] += entering
            continue
        for part in (accepted, refused, stuck):
            part += np.multiply.outer(entering / onward, part[j])
    return accepted + np.diag(stuck[:, 0])


def reflection(routing: Floats, acceptance: Floats) -> Floats:
    """The routing matrix when a walk that is refused stays where it is for that step.

    Entry (i, j) is r(i, j) alpha(j), and the diagonal also gets the sum over k of r(i, k) (1 -
    alpha(k)). This is equation (2.14), whose printed diagonal is wrong.
    """
    return routing * acceptance + np.diag(routing @ (1 - acceptance))
