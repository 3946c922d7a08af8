import pytest
from support import EXAMPLES

import sparsenet as sn


@pytest.fixture(scope="session")
def example():
    """Loads a shipped model by name."""
    return lambda name, **parameters: sn.load(EXAMPLES / f"{name}.toml", **parameters)
