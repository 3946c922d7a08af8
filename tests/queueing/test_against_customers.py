"""Random finite networks, against a model that keeps every customer in a list."""

import numpy as np
import pytest
from support.customers import Customers, random_tables

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")


def close(expected):
    return pytest.approx(expected, rel=2e-7, abs=1e-9)


def check_performance(found, slow):
    for q, name in enumerate(slow.names):
        own, servers = found.performance[name], slow.queues[q]["servers"]
        served = slow.flow(lambda _, source, *__, q=q: source == q)
        came = slow.flow(lambda _, __, to, outcome, q=q: to == q and outcome != "held")
        lost = slow.flow(lambda _, __, to, outcome, q=q: to == q and outcome == "lost")
        assert own["throughput"] == close(served)
        assert own["loss_probability"] == close(lost and lost / came)
        if servers != "inf" and served > 1e-12:
            busy = slow.mean(lambda lines, q=q, m=servers: min(len(lines[q]), m))
            assert own["utilisation"] == close(busy / servers)
            assert own["mean_wait"] == close((found.mean(name) - busy) / served)
        for c, kind in enumerate(slow.kinds):
            mean = slow.mean(lambda lines, q=q, c=c: sum(one.kind == c for one in lines[q]))
            assert found.by_class[kind][name]["mean"] == close(mean)
    assert found.system["throughput"] == close(slow.flow(lambda *what: what[3] == "left"))


def check_stay(model, slow, rng):
    queue = [None, *range(len(slow.names))][rng.integers(len(slow.names) + 1)]
    kind, wait = int(rng.integers(len(slow.kinds))), queue is not None and rng.random() < 0.4
    expected = slow.stay(queue, {kind}, wait, times := [0, 0.3, 2])
    asked = {"customer_class": slow.kinds[kind], "wait": wait, "times": times}
    name = None if queue is None else slow.names[queue]
    if expected is None:
        with pytest.raises(sn.InputError, match="no such customer"):
            sn.response(model, name, **asked)
        return
    found = sn.response(model, name, **asked)
    assert (found.mean, found.variance) == close(expected[:2])
    assert [at.probability for at in found.cdf] == close(list(expected[2]))


@pytest.mark.parametrize("seed", range(16))
def test_performance_and_response(seed):
    rng = np.random.default_rng(seed)
    tables = random_tables(rng)
    model, slow = sn.network(**tables), Customers(**tables)
    check_performance(sn.stationary(model), slow)
    for _ in range(2):
        check_stay(model, slow, rng)
