"""Properties at extreme scales: of time, of money, and of the number of steps."""

import math

import numpy as np
import pytest
from scipy.stats import binom, poisson
from support.commands import answer
from support.prism import model as prism_model

import sparsenet as sn

STAGES = 20
POSITIONS = 100
WEARING = """{kind}
module part
    w : [0..20]; a : [0..99];
    [] true -> {wear} : (w'=min(w+1, 20)) + 0.5 : (a'=mod(a+1, 100)) + 0.25 : (a'=mod(a+99, 100))
        + 0.25-{wear} : true;
endmodule
rewards w<20 : 1; endrewards
"""


def holds(found, truth, rtol=1e-8):
    return abs(found.value - truth) <= found.error + 1e-14 * abs(truth) <= rtol * abs(truth)


def infinite_servers(**measures):
    queue = {"arrival": 1, "service": 1, "servers": "inf"}
    return sn.jackson(queues={"n": queue}, measures=measures)


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_a_late_time_bound_from_every_state_of_a_large_chain(kind):
    model = prism_model(WEARING.format(kind=kind, wear=1e-11))
    steps = 10**12
    law = poisson(10) if kind == "ctmc" else binom(steps, 1e-11)
    worn = law.sf(np.arange(STAGES))
    found = sn.check(
        model,
        [
            f"filter(min, P=? [ F<={steps}.0 w=20 ])",
            f"filter(sum, P=? [ F<={steps}.0 w=20 ], w<20)",
            f"filter(max, R=? [ C<={steps}.0 ])",
        ],
    )
    assert holds(found[0], worn[-1])
    assert holds(found[1], POSITIONS * worn.sum())
    assert holds(found[2], 1e11 * worn.sum())


def test_a_lasting_rotation_is_not_averaged_away():
    size = 2100
    time = 3e5
    model = prism_model(
        f"""ctmc module m x : [0..{size - 1}]; [] true -> 1 : (x'=mod(x+1, {size})); endmodule
        rewards x=0 : 1; endrewards"""
    )
    rates = np.expm1(2j * np.pi * np.arange(size) / size)
    law = np.fft.fft(np.exp(time * rates)).real / size
    found = sn.check(model, f"filter(max, R=? [ I={time} ])")[0]
    assert found.value == pytest.approx(law.max(), rel=1e-9)


@pytest.mark.petsc
def test_ranks_agree_on_a_late_time_bound(tmp_path):
    path = tmp_path / "wearing.sm"
    path.write_text(WEARING.format(kind="ctmc", wear=1e-11))
    found = answer("check", path, "--property", "filter(max, R=? [ C<=1e12 ])", ranks=2)
    truth = 1e11 * poisson(10).sf(np.arange(STAGES)).sum()
    assert found["properties"][0]["value"] == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_whether_a_reward_is_given_does_not_depend_on_its_unit(unit):
    model = prism_model(
        f"""ctmc module m x : [0..2]; [] x<2 -> {unit} : (x'=x+1); endmodule
        rewards x=0 : 1; x=1 : -(1 - 1/1048576/64); endrewards"""
    )
    assert holds(sn.check(model, "R=? [ F x=2 ]")[0], 2.0**-26 / unit, rtol=1e-6)
    flipping = prism_model(
        f"ctmc module m x : bool; [] true -> {unit} : (x'=!x); endmodule rewards x : 1; endrewards"
    )
    with pytest.raises(sn.ConvergenceError, match="use a larger tol"):
        sn.check(flipping, f"R=? [ C<={2000 / unit} ]", tol=1e-14)


def test_a_reward_that_overflows_far_beyond_its_mass():
    model = infinite_servers(steep="exp(3 * n)", too_steep="exp(n * n)")
    found = sn.check(model, 'R{"steep"}=? [ I=1 ]')
    assert holds(found[0], math.exp(-math.expm1(-1) * math.expm1(3)))
    found = sn.check(model, 'R{"steep"}=? [ F n=0 ]', start={"n": 1})
    assert holds(found[0], math.expm1(math.exp(3)))
    for path in ("I=1", "F n=0"):
        with pytest.raises(sn.ConvergenceError, match="may be infinite"):
            sn.check(model, f'R{{"too_steep"}}=? [ {path} ]', start={"n": 1})


def branching(birth, death, founders):
    births = {"rate": f"{birth} * n", "change": {"n": 1}, "count": "born"}
    deaths = {"rate": f"{death} * n", "change": {"n": -1}}
    return sn.events(variables={"n": {"start": founders}}, events=[births, deaths])


def test_the_births_of_a_growing_population():
    found = sn.check(branching(0.255, 0.235, 16), 'R{"born"}=? [ C<=100 ]', max_states=20_000)
    assert holds(found[0], 0.255 * 16 * math.expm1(2) / 0.02)


def test_a_growing_population_with_huge_rates_may_never_die_out():
    model = branching(40583166136686.66, 38802097613681.09, 19)
    assert sn.check(model, "T=? [ F n=0 ]")[0].value == math.inf


@pytest.mark.parametrize("capacity", [{}, {"capacity": 200}])
def test_proved_intervals(capacity):
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2, **capacity}})
    truths = {"S=? [ a>2 ]": 1 / 8, "P=? [ a>0 U a=3 ]": 1 / 7, 'R{"a"}=? [ F a=0 ]': 2}
    found = sn.check(model, [*truths, "P=? [ F<=1 a=3 ]"], start={"a": 1})
    for own, truth in zip(found.properties, truths.values(), strict=False):
        low, high = own.intervals["value"]
        assert truth - 1e-7 < low <= truth <= high < truth + 1e-7
    assert found[3].intervals == {"value": None}
    assert "proved to" in str(found)


@pytest.mark.parametrize("text", ["{0} - {0}", "pow({0} - {0}, 2)", "log({0} / {0}, 2)"])
def test_times_that_cancel_give_a_bound(text):
    with pytest.warns(sn.SparsenetWarning, match="too small"):
        found = sn.check([[-3, 3], [2, -2]], text.format("T=? [ F state=1 ]"), start=0)[0]
    assert abs(found.value) <= found.error < 1e-13
