import pytest

import sparsenet as sn
from sparsenet.core.parallel import threads

# The tests share their cores, so a thread that spins only keeps its peer from running.
threads._SPINS = 1000


@pytest.fixture(scope="session")
def example():
    """Loads a shipped model by name."""
    return lambda name, **parameters: sn.example(name.removeprefix("bench/"), **parameters)
