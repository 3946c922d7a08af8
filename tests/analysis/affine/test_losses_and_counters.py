"""Loss by the node of entry, counters beside queues, and modulated arrivals."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import sparsenet as sn

LEVELS = {"calm": {"switch": {"busy": 0.3}}, "busy": {"arrival": {"a": 7}, "switch": {"calm": 0.9}}}
FAILING = {"arrival": 1, "service": 2, "failure": 0.5, "repair": 1.5}


def test_loss_by_entry_solves_the_recursion_of_the_paper():
    """Places (a, up), (a, down), (b, up), (b, down); half of the blocked customers are lost."""
    queues = {
        "a": {"arrival": 1, "service": 2, "routes": {"b": 0.75}},
        "b": {"arrival": 3, "service": 5, "routes": {"a": 0.2}},
    }
    link = {"links": [["a", "b"]], "failure": 0.4, "repair": 1.2, "loss": 0.5}
    found = sn.moments(sn.unreliable_links(queues=queues, blocks={"ab": link}), order=1)
    steps = np.array([[0, 0.4, 1.5, 0], [1.2, 0, 0, 0], [1, 0, 0, 0.4], [0, 0, 1.2, 0]])
    losing, leaving = np.array([0, 0.75, 0, 0.5]), np.array([0.5, 0.5, 4, 4])
    matrix = np.diag(steps.sum(axis=1) + losing + leaving) - steps
    omega = np.linalg.solve(matrix, losing)
    chances, times = (
        x.reshape(2, 2) @ [0.75, 0.25] for x in (omega, np.linalg.solve(matrix, omega))
    )
    for name, share, p, t in zip("ab", (0.25, 0.75), chances, times, strict=True):
        exact = {"probability": p, "mean_time": t / p, "partial_time": t, "share": share}
        assert found.to_dict()["loss_by_entry"][name] == pytest.approx(exact, rel=1e-12)
    assert found.loss.partial_time == pytest.approx(times @ [0.25, 0.75], rel=1e-12)
    assert "entry at" in repr(found)


def test_refused_calls_enter_nowhere():
    found = sn.moments(sn.rerouting_network(links={"a": FAILING}), order=1)
    entry = found.loss_by_entry["a"]
    assert (entry.share, entry.probability, entry.mean_time) == pytest.approx((0.75, 0.2, 0.4))
    assert found.loss.probability == pytest.approx(0.25 + 0.75 * 0.2)


def test_joint_moments_of_a_counter_and_a_queue():
    """Against the law of (calls, lost, link), in which a failure loses every call."""
    top, most = 16, 40
    calls, lost = np.divmod(np.arange(top * most), most)

    def jumps(rate, to_calls, to_lost):
        targets = np.minimum(to_calls, top - 1) * most + np.minimum(to_lost, most - 1)
        return sp.csr_array((rate + 0.0 * calls, (calls * most + lost, targets)), [top * most] * 2)

    up = jumps(1, calls + 1, lost) + jumps(2 * calls, np.maximum(calls - 1, 0), lost)
    failure, repair = jumps(0.5, 0 * calls, lost + calls), jumps(1.5, calls, lost)
    rates = sp.block_array([[up, failure], [repair, jumps(1, calls, lost + 1)]], format="csr")
    backward = rates - sp.diags_array(rates.sum(axis=1))
    law = expm_multiply(2 * backward.T, np.eye(1, 2 * top * most)[0])
    n, c = np.tile(calls, 2), np.tile(lost, 2)
    model = sn.rerouting_network(links={"a": FAILING})
    (at,) = sn.moments(model, order=3, times=2, lag=0.5, count="lost").times
    assert at.moment({"a": 1, "lost": 2}) == pytest.approx(law @ (n * c**2), rel=1e-9)
    assert at.covariance[0, 1] == pytest.approx(law @ (n * c) - (law @ n) * (law @ c), rel=1e-9)
    later = expm_multiply(0.5 * backward, 1.0 * c)
    assert at.lagged_covariance[0, 1] == pytest.approx(law @ ((n - law @ n) * later), rel=1e-9)
    assert at.counts["lost"].variance == pytest.approx(at.variance("lost"), rel=1e-10)
    with pytest.raises(sn.InputError, match="no steady state; give times"):
        sn.moments(model, count="lost")
    with pytest.raises(sn.InputError, match="count='lost'"):
        sn.moments(model, times=1).times[0].moment({"lost": 1})


def _environment():
    """(up, calm), (up, busy), (down, calm), (down, busy): the generator, its law, the arrivals."""
    rates = np.kron([[-0.5, 0.5], [1.5, -1.5]], np.eye(2))
    rates += np.kron(np.eye(2), [[-0.3, 0.3], [0.9, -0.9]])
    return rates, np.kron([0.75, 0.25], [0.75, 0.25]), np.array([1, 7, 1, 7])


def test_modulated_arrivals_at_a_retrial_station():
    stations = {"a": FAILING | {"retry": 3, "renege": 0.7}}
    found = sn.moments(sn.retrial_network(stations=stations, environment=LEVELS))
    rates, law, arrivals = _environment()
    serving, down = np.diag([1, 1, 0, 0]), np.diag([0, 0, 1, 1])
    failures = serving @ rates @ down
    moves = np.block(
        [
            [rates - failures - 2 * np.eye(4), failures],
            [3 * serving, rates - 3 * serving - 0.7 * np.eye(4)],
        ]
    )
    means = np.linalg.solve(-moves.T, (law * arrivals) @ np.hstack([serving, down]))
    assert [found.mean("a"), found.mean("a.pool")] == pytest.approx(means.reshape(2, 4).sum(axis=1))
    assert found.rates["arrived"] == pytest.approx(2.5)


def test_modulated_arrivals_on_a_link_with_a_detour():
    """The detour's own link never fails, so no call is lost: an MMPP/M/inf queue in all."""
    links = {"a": FAILING | {"detour": "b"}, "b": {"service": 1, "failure": 0, "repair": 1}}
    model = sn.rerouting_network(links=links, environment=LEVELS)
    found, (rates, law, arrivals) = sn.moments(model, start="busy"), _environment()
    first = scipy.linalg.solve((2 * np.eye(4) - rates).T, law * arrivals)
    second = scipy.linalg.solve((4 * np.eye(4) - rates).T, 2 * first * arrivals).sum()
    calls = [list(found.queues).index(q) for q in ("a", "a.detour")]
    variance = found.covariance[np.ix_(calls, calls)].sum()
    assert variance == pytest.approx(second + first.sum() - first.sum() ** 2)
    refusing = sn.rerouting_network(links={"a": FAILING}, environment=LEVELS)
    assert sn.moments(refusing, order=1).rates["lost"] == pytest.approx(2.5 * 0.4)


@pytest.mark.parametrize(
    ("name", "levels", "message"),
    [
        ("a", {"x": {"arrival": {"z": 1}}}, "environment.x.arrival: unknown link 'z'"),
        ("a", {"x": {"switch": {"y": 1}}}, "environment.x.switch: unknown"),
        ("environment", {"x": {}}, "rename the link"),
    ],
)
def test_a_wrong_outside_chain(name, levels, message):
    with pytest.raises(sn.InputError, match=message):
        sn.rerouting_network(links={name: FAILING}, environment=levels)
