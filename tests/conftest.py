import pytest

import sparsenet as sn


@pytest.fixture(scope="session")
def example():
    """Loads a shipped model by name."""
    return lambda name, **parameters: sn.example(name.removeprefix("bench/"), **parameters)
