"""The size of a function beyond a set of states."""

import math

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.laws.beyond import Beyond
from sparsenet.laws.names import model_formula
from sparsenet.sources.model import state_space
from sparsenet.truncation.region import box_states

QUEUE = [{"rate": 1, "change": {"n": 1}}, {"rate": 2, "change": {"n": -1}}]


def size_beyond(text, events=QUEUE, top=20, most=None):
    """The size of an expression past the lengths 0 to `top`, whose tail halves with each step."""
    model = sn.events(variables={"n": {"max": most} if most else {}}, events=events)
    space = state_space(model)
    chain = space.assemble(box_states(space, np.array([top])), absorbing=True)
    chances = chain.exits.rate * 0.5 ** (chain.exits.source + 1.0)
    beyond = Beyond.of(model, space.ranges, chain, chances)
    return beyond.size(model_formula(model, text, "test"))


@pytest.mark.parametrize(
    ("text", "least", "most"),
    [
        ("n", 22, 100),
        ("n * n", 486, 3000),
        ("n + 1e12 * (n >= 4500)", 1e12, 1e13),
        ("exp(0.01 * n) + 1e30 * (n >= 5000)", 1e30, 1e31),
        ("exp(0.01 * n) * 1e30 * (n >= 5000)", 1e30, 1e32),
        ("exp(0.5 * n)", math.exp(10.5) / (2 - math.exp(0.5)), 1e7),
        ("exp(0.8 * n)", math.inf, math.inf),
        ("exp(max(n - 100, 0))", math.inf, math.inf),
    ],
)
def test_the_size_covers_the_mean_past_the_exits(text, least, most):
    assert least <= size_beyond(text) <= most


def test_a_bounded_variable_has_a_size_where_only_0_is_kept():
    assert 1 <= size_beyond("n", top=0, most=3) <= 3


def test_a_far_capacity_is_not_taken_for_the_size():
    assert size_beyond("n", most=10**6) < 100


@pytest.mark.parametrize(
    "event",
    [
        {"rate": 1e-12, "change": {"n": 10**6}},
        {"rate": "1e-3 * (n >= 500)", "change": {"n": 10**6}},
        {"rate": "1e7 * (n >= 500)", "change": {"n": 1}},
    ],
)
def test_jumps_and_rates_count_wherever_they_set_in(event):
    assert size_beyond("n", [*QUEUE, event]) >= 1e6
