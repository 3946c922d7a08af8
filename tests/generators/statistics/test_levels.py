import numpy as np
import pytest
from support.random_models import KINDS

import sparsenet as sn
from sparsenet.core.tolerance import Tolerance
from sparsenet.generators.statistics.levels import levels_of
from sparsenet.queries.long_run import of_model
from sparsenet.sources.model import state_space


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_levels_agree_with_the_matrix(kind, seed):
    model = sn.from_dict(kind(seed, 0.05))
    stage, _ = of_model.solve_stage(state_space(model, max_queue=30), Tolerance(1e-10))
    lengths = np.concatenate([part for _, part, _ in stage.states.chunks()])
    rates = stage.chain.rates.to_scipy().tocoo()
    p = stage.probability
    unprojected = levels_of(model, stage.states, p, None)
    for level, n in zip([*stage.levels, *unprojected], [*lengths.T] * 2, strict=True):
        np.testing.assert_allclose(level.marginal, np.bincount(n, p), rtol=1e-12)
        flux = p[rates.row] * rates.data
        down = [flux[(n[rates.row] >= k) & (n[rates.col] < k)].sum() for k in range(n.max() + 1)]
        np.testing.assert_allclose(level.descent, down, rtol=1e-9, atol=1e-14)
