"""A refusal offers only what works."""

import pytest

import sparsenet as sn
from sparsenet.core.tolerance import Tolerance
from sparsenet.queries.long_run.truncated import refusals
from sparsenet.sources.model import state_space


def space_of(model, most=None):
    return state_space(model, max_states=most)


def births(death):
    events = [{"rate": 1e6, "change": {"n": 1}}, {"rate": death, "change": {"n": -1}}]
    return sn.events(variables={"n": {}}, events=events)


def test_a_bulk_beyond_reach_is_refused_with_no_state_built(example):
    for space in (space_of(example("storage", load=100), 10**9), space_of(births("n"), 1000)):
        with pytest.raises(sn.TooManyStatesError, match="Use moments"):
            refusals.check_bulk(space, Tolerance(1e-8))
        assert sn.moments(space.model, order=1).accuracy["relative"] < 1e-8


def test_the_bulk_of_a_poisson_law_is_two_standard_deviations():
    model = sn.modulated(model="I", environment={"x": {"arrival": 1e6, "service": 1}})
    assert space_of(model).tail_estimate.bulk == pytest.approx(2000, rel=1e-6)


def test_moments_are_offered_only_where_they_close():
    assert "moments" in refusals.other_way(space_of(births("n")))
    assert refusals.other_way(space_of(births("n * n"))) == ""


def test_the_remedies_of_limit_and_of_a_scale(example):
    for model, alpha, remedy in (
        (example("common-inputs"), 2, "Use alpha=1"),
        (example("retrial"), 1, "Use moments"),
        (example("reflection-tandem"), 1, "Use solve"),
    ):
        with pytest.raises(sn.InputError, match=f"{remedy}$"):
            sn.limit(model, alpha=alpha)
    with pytest.raises(sn.TooManyStatesError, match=r"Use a smaller scale=$") as refusal:
        sn.validate(example("modulated-queue"), scale=1e5, max_states=500)
    assert "max_queue" not in str(refusal.value)


def test_solve_refuses_the_storage_network_at_once(example):
    with pytest.raises(sn.TooManyStatesError, match=r"by its covariance.*Use moments"):
        sn.stationary(example("storage", load=100), max_states=10**9)


SOUND = {"failure": 0, "repair": 1}
TRAPPED = {
    r"\[environment\], give a service": lambda x: sn.modulated(
        model="I", environment={"k": {"arrival": 1, "service": x}}
    ),
    "environment.k, give a service": lambda x: sn.modulated(
        model="II", environment={"k": {"arrival": 1, "service": x}}
    ),
    "files.f, give a delete rate": lambda x: sn.storage_network(
        locations={"A": SOUND}, files={"f": {"arrival": 1, "delete": x}}
    ),
    "links.a, give a service": lambda x: sn.rerouting_network(
        links={"a": SOUND | {"arrival": 1, "service": x}}
    ),
    "stations.a, give .* a retry": lambda x: sn.retrial_network(
        stations={"a": {"arrival": 1, "service": 1, "failure": 1, "repair": 1, "retry": x}}
    ),
    r"\[graph\], give .* an onward below 1": lambda x: sn.unreliable_links(
        graph=SOUND | {"shape": "ring", "size": 2, "arrival": 1, "service": 1, "onward": 1 - x}
    ),
    "a speed above 0": lambda x: sn.jackson(
        queues={"a": {"arrival": 1, "service": 4}}, environment={"k": {"speed": {"a": x}}}
    ),
}


@pytest.mark.parametrize("remedy", TRAPPED)
def test_each_kind_names_its_own_way_out(remedy):
    with pytest.raises(sn.UnstableError, match=remedy):
        sn.stationary(TRAPPED[remedy](0))
    assert sn.stability(TRAPPED[remedy](0.5), order=1).stable
