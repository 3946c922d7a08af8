import numpy as np
import pytest
from support import oracle
from support.random_models import KINDS

import sparsenet as sn


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("kind", KINDS)
def test_generator_equals_the_obvious_one(kind, seed):
    document = kind(seed, queues=1 + seed % 3)
    caps = [5, 3, 4][: 1 + seed % 3]
    states, expected = oracle.generator(document, caps)
    built = sn.generator(sn.from_dict(document), dict(zip("abc", caps, strict=False)))
    lengths = map(tuple, built.queue_lengths.tolist())
    assert list(zip(lengths, built.environment_index, strict=True)) == states
    np.testing.assert_allclose(built.matrix.toarray(), expected.toarray(), rtol=1e-11, atol=1e-13)


def test_a_box_drops_customers_but_keeps_the_switch(example):
    document = {
        "kind": "infinite-server",
        "queues": ["a"],
        "environment": ["x", "y"],
        "switches": [{"from": "x", "to": "y", "rate": 2, "into": {"a": 9}}],
    }
    built = sn.generator(sn.from_dict(document), 3)
    assert built.queue_lengths.tolist() == [[0], [3]]
    assert built.matrix.toarray().tolist() == [[-2, 2], [0, 0]]


def test_parallel_events_count_as_one_transition():
    arrivals = [{"rate": 1, "into": {"a": 1}}, {"rate": 2, "into": {"a": 2}}]
    model = sn.infinite_server(queues=["a"], arrivals=arrivals, flows=[{"from": "a", "rate": 1}])
    assert sn.stationary(model, max_queue=1).transitions == 2
