"""Files that other tools wrote."""

import json

import numpy as np
import pytest
from support import SHARED

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")


def listed(folder, key):
    index = SHARED / folder / "index.json"
    entries = json.loads(index.read_text())[key] if index.exists() else {}
    return [pytest.param(SHARED / folder / name, entry, id=name) for name, entry in entries.items()]


@pytest.mark.parametrize(("path", "entry"), listed("formats", "files"))
def test_format(path, entry):
    found = sn.stationary(sn.load(path), tol=1e-12)
    assert (found.states, found.closed_classes) == (entry["states"], entry["closed_classes"])
    assert np.abs(found.probability - entry["long_run_distribution"]).sum() < 1e-11


@pytest.mark.parametrize(("path", "entry"), listed("chains", "chains"))
def test_chain(path, entry):
    chain, reward = sn.load(path.parent / entry["matrix"]), path.parent / entry["reward"]
    found = sn.stationary(chain, start=entry["initial_state"], reward=reward, certify=True)
    value, (lower, upper) = entry["long_run_value"], found.reward_interval
    for key in ("states", "transitions", "closed_classes", "transient_states"):
        assert getattr(found, key) == entry[key]
    assert found.reward == pytest.approx(value, rel=1e-8)
    assert lower <= value * (1 + 1e-13)  # the index has that much rounding
    assert upper >= value * (1 - 1e-13)
    assert upper - lower < 1e-9 * value or entry["closed_classes"] > 1
