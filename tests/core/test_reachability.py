import numpy as np
import pytest

from sparsenet.core import reachability


@pytest.mark.parametrize("seed", range(8))
def test_small_graphs_agree_with_scipy(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 120))
    edges = rng.integers(size, size=(2, size + seed * size // 6))

    def both():
        return reachability.strong_components(*edges, size), reachability.reached(*edges, size, 0)

    own = both()
    monkeypatch.setattr(reachability, "_SMALL", 0)
    np.testing.assert_array_equal(own, both())


def test_a_long_path_is_followed_to_its_end():
    assert reachability.reached(np.arange(199), np.arange(1, 200), 200, 0).all()
