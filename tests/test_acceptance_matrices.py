"""Acceptance probabilities that depend on both ends of a jump."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsenet as sn
from sparsenet import randomization

RNG = np.random.default_rng(0)
WALK, ALPHA = RNG.dirichlet(np.ones(5), 5), RNG.random((5, 5)) * (RNG.random((5, 5)) < 0.7)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("rule", randomization.RULES)
def test_both_rules_and_their_laws(rule, form):
    accepted, refused = WALK * ALPHA, WALK * (1 - ALPHA)
    exact = {
        "skipping": np.linalg.solve(np.eye(5) - refused, accepted),
        "reflection": accepted + np.diag(refused.sum(axis=1)),
    }[rule]
    found = getattr(randomization, rule)(form(WALK), form(ALPHA))
    assert sp.csr_array(found).toarray() == pytest.approx(exact, abs=1e-14)
    law = randomization.stationary_law(form(WALK), form(ALPHA), rule)
    assert law == pytest.approx(np.linalg.matrix_power(exact, 4096)[0], abs=1e-11)


def test_hastings_acceptance_gives_its_target():
    target = np.arange(1, 6) / 15
    flux = target[:, None] * WALK
    alpha = np.minimum(1, flux.T / flux).tolist()
    assert randomization.stationary_law(WALK, alpha, "reflection") == pytest.approx(target)


def test_equal_rows_are_a_vector():
    walk, alpha = (1 - np.eye(3)) / 2, [1, 0.5, 0.5]
    found = randomization.compare(walk, [alpha] * 3)
    assert (found.skipping.gap, found.reflection.gap) == pytest.approx((1.2, 1))


def test_a_table_goes_by_its_labels():
    pd = pytest.importorskip("pandas")
    names = list("vwxyz")
    walk, alpha = (pd.DataFrame(matrix, names, names) for matrix in (WALK, ALPHA))
    found = randomization.reflection(walk, alpha.iloc[::-1, [2, 0, 1, 4, 3]])
    assert sp.csr_array(found).toarray() == pytest.approx(randomization.reflection(WALK, ALPHA))


def test_refusals():
    even, stuck = np.full((5, 5), 0.2), [[0.5, 0.5], [0, 1]]
    for call, message in (
        (lambda: randomization.skipping(WALK, ALPHA[:4, :4]), "5 rows"),
        (lambda: randomization.skipping(WALK, 2 * ALPHA), "from 0 to 1"),
        (lambda: randomization.reflection(WALK, ALPHA * np.nan), "from 0 to 1"),
        (lambda: randomization.skipping(stuck, [[1, 1], [1, 0]]), "refused for ever"),
        (lambda: randomization.compare(even, ALPHA), "different laws"),
        (lambda: randomization.importance_sampling(WALK, ALPHA, np.ones(5)), "give a vector"),
    ):
        with pytest.raises(sn.InputError, match=message):
            call()
