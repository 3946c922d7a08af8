"""Derivatives of the means, against closed forms and against differences of whole solves."""

import math
from pathlib import Path

import numpy as np
import pytest
from support import prism

import sparsenet as sn
from sparsenet.generators.kinds.document import with_parameters
from sparsenet.generators.states.assemble import assemble
from sparsenet.queries.sensitivity.sides import sides_of
from sparsenet.results.views.performance import flattened
from sparsenet.sources.model import state_space
from sparsenet.truncation.region import Region

EXAMPLES = Path(__file__).parents[2] / "examples"


def queue(measures=None, **changes):
    node = {"arrival": "load", "service": "1 / mean", "servers": "m", "routes": {"a": "back"}}
    parameters = {"load": 0.9, "mean": 1, "m": 1, "back": 0, "level": 3}
    return sn.jackson(parameters=parameters, queues={"a": node | changes}, measures=measures or {})


def test_one_queue_near_saturation():
    model = queue({"far": "a >= 400", "cost": "load * a"})
    found = sn.stationary(model, sensitivity="load,mean,back")
    expected = {
        "queues.a": 100,
        "rates.served": 1,
        "measures.far": 400 * 0.9**399,
        "measures.cost": 9 + 90,
        "performance.a.mean_wait": 100,
        "performance.a.utilisation": 1,
    }
    slopes, errors = (
        dict(flattened(x["load"])) for x in (found.sensitivities, found.errors["sensitivities"])
    )
    for name, slope in expected.items():
        assert abs(slopes[name] - slope) <= errors[name] <= 1e-4 * slope
        assert slopes[name] == pytest.approx(slope, rel=1e-7, abs=0)
    assert found.sensitivities["mean"]["queues"]["a"] == pytest.approx(90)
    assert found.sensitivities["back"]["queues"]["a"] == pytest.approx(90)  # from one side
    assert "derivative of" in repr(found)


@pytest.mark.parametrize(
    ("name", "settings", "parameter", "options"),
    [
        ("web-tier", {"requests": 20}, "query", {}),
        ("users-and-disks", {"clerks": 3}, "seek", {}),
        ("retrial", {"load": 3}, "repair", {}),
        ("degraded-jackson", {}, "load", {"max_queue": 4}),
    ],
)
def test_against_differences(example, name, settings, parameter, options):
    def means(**more):
        found = sn.stationary(example(name, **settings | more), tol=1e-12, prove=False, **options)
        return np.array([*(q.mean for q in found.queues.values()), *found.rates.values()])

    model = example(name, **settings)
    value = model.parameters[parameter]
    above, below = (means(**{parameter: value * (1 + step)}) for step in (1e-4, -1e-4))
    found = sn.stationary(model, sensitivity=[parameter], **options).sensitivities[parameter]
    slopes = np.array([*found["queues"].values(), *found["rates"].values()])
    assert slopes * value == pytest.approx((above - below) / 2e-4, rel=1e-5, abs=1e-6)


def test_a_change_that_breaks_the_product_form():
    def model(rate):
        queues = {
            "away": {"servers": "inf", "service": 1, "routes": {"a": 1}},
            "a": {"service": {"x": "rate", "y": 2}, "routes": {"away": 1}},
        }
        classes = {"x": {"population": 2}, "y": {"population": 2}}
        return sn.network(parameters={"rate": rate}, classes=classes, queues=queues)

    above, below = (sn.stationary(model(2 + h)).by_class["x"]["a"]["mean"] for h in (1e-4, -1e-4))
    found = sn.stationary(model(2), sensitivity="rate").sensitivities["rate"]
    assert found["by_class"]["x"]["a"]["mean"] == pytest.approx((above - below) / 2e-4)


def test_a_change_of_the_unit_of_time_changes_no_length():
    node = {"arrival": "pace", "service": "2 * pace"}
    found = sn.stationary(
        sn.jackson(parameters={"pace": 3}, queues={"a": node}), sensitivity="pace"
    )
    assert found.sensitivities["pace"]["queues"]["a"] == pytest.approx(0, abs=1e-9)
    assert found.sensitivities["pace"]["rates"]["served"] == pytest.approx(1)


def test_a_chain_too_large_to_eliminate():
    nodes = {"a": {"arrival": "load", "routes": {"b": 1}}, "b": {"routes": {"c": 1}}, "c": {}}
    queues = {name: {**node, "service": 1} for name, node in nodes.items()}
    found = sn.stationary(sn.jackson(parameters={"load": 0.55}, queues=queues), sensitivity="load")
    assert found.method != "gth"
    assert list(found.sensitivities["load"]["queues"].values()) == pytest.approx([0.45**-2] * 3)


def test_what_has_no_derivative():
    with pytest.raises(sn.InputError, match="no derivative by 'm'"):
        sn.stationary(queue(), sensitivity="m")
    with pytest.raises(sn.InputError, match="kink"):
        sn.stationary(queue(service="max(mean, 1)"), sensitivity="mean")
    with pytest.raises(sn.InputError, match="did you mean 'load'"):
        sn.stationary(queue(), sensitivity="lood")
    with pytest.warns(sn.SparsenetWarning):
        found = sn.stationary(queue({"long": "a >= level"}), sensitivity="level")
    assert np.isnan(found.sensitivities["level"]["measures"]["long"])
    assert found.warnings == ("the measure 'long' has no derivative by 'level'",)


def assert_slopes(model, name, expected, **options):
    found = sn.stationary(model, sensitivity=name, **options)
    slopes = dict(flattened(found.sensitivities[name]))
    errors = dict(flattened(found.errors["sensitivities"][name]))
    for place, slope in expected.items():
        assert abs(slopes[place] - slope) <= errors[place] + 1e-15 * abs(slope)
        assert errors[place] <= (1e-6 * abs(slope) or 1e-9)
    assert not found.warnings


def birth_death(up, down, value, **keys):
    events = [{"rate": up, "change": {"n": 1}}, {"rate": down, "change": {"n": -1}}]
    return sn.events(parameters={"e": value}, variables={"n": {}}, events=events, **keys)


@pytest.mark.parametrize(("value", "factor"), [(1e-13, 1), (0, 1), (1e-200, 1), (1e12, 1e-30)])
def test_a_parameter_that_is_lost_in_the_rounding_of_its_rate(value, factor):
    queues = {"a": {"arrival": f"1 + {factor} * e", "service": 2}}
    model = sn.jackson(parameters={"e": value}, queues=queues)
    assert_slopes(
        model, "e", {"queues.a": 2 * factor / (1 - factor * value) ** 2, "rates.served": factor}
    )


def test_a_queue_that_has_no_arrivals_yet():
    queues = {"a": {"arrival": "e", "service": 2, "routes": {"b": 1}}, "b": {"service": 4}}
    model = sn.jackson(parameters={"e": 0}, queues=queues)
    assert_slopes(model, "e", {"queues.a": 0.5, "queues.b": 0.25, "rates.served": 1})


@pytest.mark.parametrize("kind", [sn.jackson, sn.network])
def test_a_route_that_nobody_takes_yet(kind):
    queues = {"a": {"arrival": 1, "service": 2, "routes": {"b": "p"}}, "b": {"service": 4}}
    expected = {"queues.a": 0, "queues.b": 0.25, "system.mean_response": 0.25}
    assert_slopes(kind(parameters={"p": 0}, queues=queues), "p", expected)


def test_long_outages_that_never_happen_yet():
    """With h(n) = n (n + 1) / 2, an outage of the mean length T adds E h(n + arrivals) - E h(n)
    after it, and T^2 during it: 2 T^2 + 2 T in all."""
    states = {"up": {"switch": {"down": "e"}}, "down": {"speed": {"a": 0}, "switch": {"up": 0.01}}}
    queues = {"a": {"arrival": 1, "service": 2}}
    model = sn.jackson(parameters={"e": 0}, queues=queues, environment=states)
    assert_slopes(model, "e", {"queues.a": 2e4 + 2e2})


def test_a_failure_that_is_never_repaired_makes_the_law_jump():
    states = {"up": {"switch": {"down": "e"}}, "down": {}}
    queues = {"a": {"arrival": 1, "service": 2}}
    model = sn.jackson(parameters={"e": 0}, queues=queues, environment=states)
    with pytest.raises(sn.InputError, match="no way back"):
        sn.stationary(model, sensitivity="e")


def test_a_parameter_that_acts_only_far_out():
    """Past 100 the tail is geometric with the ratio r = (1 + e) / 2."""
    model = birth_death("1 + e * (n >= 100)", 2, 0, measures={"far": "1e30 * e * (n >= 100)"})
    assert_slopes(model, "e", {"queues.n": 102 * 2.0**-100, "measures.far": 1e30 * 2.0**-100})


@pytest.mark.parametrize(
    "up",
    ["min(e, 1)", "1 + abs(e - 1)", "floor(e)", "1 if e <= 1 else 0.5", "n < e", "min(n + 1, e)"],
)
def test_kinks_and_jumps_are_refused(up):
    with pytest.raises(sn.InputError, match="kink or a jump"):
        sn.stationary(birth_death(up, 2, 1), sensitivity="e")


@pytest.mark.parametrize(
    ("up", "slope"),
    [
        ("1 + (e - 1) * abs(e - 1)", 0),
        ("max(e, 1) + min(e, 1) - 1", 1),
        ("e if e < 1 else exp(e - 1)", 1),
        ("min(e, 1 + 1e-15)", 1),
        ("sqrt(e) * 2 ** (e - 1) + log(e) + e % 2 - 1 / e", 3.5 + np.log(2)),
        (lambda n, e: np.exp(e - 1) + 0 * n, 1),
        (lambda n, e: np.ones(3)[n % 3] * e**2, 2),
    ],
)
def test_formulas_whose_sides_agree(up, slope):
    assert_slopes(birth_death(up, 2, 1), "e", {"queues.n": 2 * slope})


@pytest.mark.parametrize(
    ("up", "value", "rate", "slope"),
    [
        (lambda e: math.exp(e - 1), 1, 1, 1),
        (lambda e: math.exp(1e12 * e - 1), 1e-12, 1, 1e12),
        (lambda e: 1 + math.expm1(e), 1e-13, 1, 1),
        (lambda e: 1 + math.sqrt(e * e), 1e-3, 1.001, 1),
        (
            lambda e: 1e6 * (1 - math.exp(-e)),
            1e-6,
            1e6 * (1 - math.exp(-1e-6)),
            1e6 * math.exp(-1e-6),
        ),
        (lambda e: 1 + 1e-3 * math.floor(e) + math.sin(e - 0.99), 0.99, 1, 1),
        (lambda n, e: np.tanh(e) + ((n - 3) ** 2 < 0), 1, math.tanh(1), math.cosh(1) ** -2),
        (lambda n, e: np.vectorize(lambda k: math.exp(e - 1))(n), 1, 1, 1),
        (lambda s: np.ones(3)[s.n % 3] * math.log(s.e), math.e, 1, 1 / math.e),
    ],
)
def test_a_function_that_cannot_be_traced_in_the_parameter(up, value, rate, slope):
    assert_slopes(birth_death(up, 2, value), "e", {"queues.n": 2 * slope / (2 - rate) ** 2})


def test_a_slope_that_the_rounding_of_such_a_function_hides_is_within_the_error():
    found = sn.stationary(birth_death(lambda e: 1 + math.exp(-e), 2, 100), sensitivity="e")
    error = found.errors["sensitivities"]["e"]["queues"]["n"]
    assert abs(found.sensitivities["e"]["queues"]["n"] + 2 * math.exp(-100)) <= error < 1e-10


@pytest.mark.parametrize(
    "up",
    [
        lambda e: 1 + math.fabs(e - 1),
        lambda e: math.floor(e),
        lambda e: 1e10 * (1 - math.exp(-1e-10 * e)),
        lambda e: 1 + math.sqrt(e - 1),
        lambda n, e: 1 + 0.5 * (n < math.sqrt(e)),
        lambda n, e: np.ones(3)[n % 3] * math.ceil(e),
    ],
)
def test_kinks_and_jumps_of_such_a_function_are_refused(up):
    with pytest.raises(sn.InputError, match="kink or a jump"):
        sn.stationary(birth_death(up, 3, 1), sensitivity="e")


@pytest.mark.parametrize(
    "down",
    [
        "2 + (n >= 200 * e)",
        "2 + (n >= 1e6) * floor(e)",
        "2 + (n % 300 == 0) * (n > 200 * e + 100)",
        lambda n, e: 2 + np.ones(3)[n % 3] * (n >= 200 * e),
    ],
)
def test_a_jump_beyond_the_states_is_refused(down):
    with pytest.raises(sn.InputError, match="kink or a jump"):
        sn.stationary(birth_death(1, down, 1), sensitivity="e")


def test_a_threshold_between_two_lengths_moves_nothing():
    assert_slopes(birth_death(1, "2 + (n >= e)", 200.5), "e", {"queues.n": 0})


def test_a_measure_that_jumps_beyond_the_states_in_one_environment():
    states = {"up": {"switch": {"down": 1}}, "down": {"switch": {"up": 3}}}
    model = sn.jackson(
        parameters={"level": 300},
        queues={"a": {"arrival": 1, "service": 2}},
        environment=states,
        measures={"cost": "a + down * (a >= level)"},
    )
    with pytest.warns(sn.SparsenetWarning, match="'cost' has no derivative"):
        found = sn.stationary(model, sensitivity="level")
    assert np.isnan(found.sensitivities["level"]["measures"]["cost"])


@pytest.mark.parametrize(
    "up",
    [
        "0.5 + 0.5 / (1 + exp(400 * (n - e)))",
        "0.5 + 0.5 * (1 + exp(400 * (n - e))) ** -1",
        lambda n, e: 0.5 + 0.5 * np.ones(3)[n % 3] / (1 + np.exp(400 * (n - e))),
    ],
)
def test_a_steep_curve_beyond_the_states(up):
    """Only the rate 3/4 at 150 moves, with the slope 50. Past it the ratio is 1/4, so the states
    there have the mass p(150) / 2, and the mean 151 + 1/3."""
    slope = 50 / 0.75 * 2.0**-152 * (150 + 1 / 3)
    assert_slopes(birth_death(up, 2, 150), "e", {"queues.n": slope})


def test_the_slope_of_a_tiny_quotient_does_not_underflow():
    model = birth_death("(n == 0) / (1 + exp(e))", 1, 400)
    assert_slopes(model, "e", {"queues.n": -math.exp(-400)})


@pytest.mark.parametrize("p", [0, 0.25])
def test_a_walk_in_discrete_time(p):
    """Its mean is p / (1 - 2 p). At p = 0 the variable has no other value than 0."""
    text = """dtmc const double p; const double q = 1 - p;
    module m x : int; [] x=0 -> p:(x'=1) + q:true; [] x>0 -> p:(x'=x+1) + q:(x'=x-1); endmodule"""
    assert_slopes(prism.model(text, p=p), "p", {"queues.x": (1 - 2 * p) ** -2})


def test_a_synchronisation_with_many_choices():
    """Each of three dice is thrown again at the rate 1, and shows 3 with the chance p."""
    faces = "(1-p)/3:(X'=0) + (1-p)/3:(X'=1) + (1-p)/3:(X'=2) + p:(X'=3)"
    dice = (
        f"module m{x} {x}:[0..3]; [go] true -> {faces.replace('X', x)}; endmodule" for x in "xyz"
    )
    text = f'ctmc const double p; {" ".join(dice)} rewards "r" [go] x=3 & y=3: p; endrewards'
    for p in (0.25, 0):
        expected = {"queues.x": 2, "measures.rewards.r": 3 * p**2, "rates.go": 0}
        assert_slopes(prism.model(text, p=p), "p", expected)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_slopes_of_every_example_against_differences_of_its_rates(path):
    model = sn.load(path)
    space = state_space(model)
    states = Region.around(space, space.start).states(space)

    def rates(of):
        return assemble(of, states, space.start, is_strict=False).rates.to_scipy()

    for name, value in model.parameters.items():
        step = 1e-7 * (abs(value) or 1)
        try:
            moved = with_parameters(model, {name: value + step})
        except sn.InputError:
            continue
        side = sides_of(model, name)[0]
        difference = (rates(moved) - rates(side.limit)) / step
        off = abs(rates(side.slopes) - rates(side.losses) - difference).max()
        assert off <= 1e-5 * abs(difference).max() + 1e-14 * rates(model).max() / step


def test_two_wells_whose_barrier_is_past_the_range_of_the_solve():
    """The barrier is 1e-280. The parameter multiplies the weight of every state but 0."""
    events = [
        {"rate": "(1e-10 if n < 28 else 1) * (e if n == 0 else 1)", "change": {"n": 1}},
        {"rate": "1e-10 if n > 28 else 1", "change": {"n": -1}},
    ]
    model = sn.events(
        parameters={"e": 1}, variables={"n": {"max": 56}}, events=events, measures={"up": "n > 28"}
    )
    assert_slopes(model, "e", {"measures.up": (1 - 1e-10) / 4})
