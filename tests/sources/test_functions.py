"""Rewards and conditions of a model, by each kind of name that they may use."""

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.sources.functions import model_condition, model_reward

LENGTHS = np.arange(4)[:, None]
ONLY = np.zeros(4, np.int64)
PRISM = """ctmc
module m x: [0..3]; [up] x<3 -> 2: (x'=x+1); [down] x>0 -> 5: (x'=x-1); endmodule
label "full" = x=3;
rewards "cost" true: x; [down] true: 10; endrewards
"""


@pytest.fixture
def queue():
    return sn.jackson(
        queues={"a": {"arrival": "load", "service": 2, "servers": 2}},
        parameters={"load": 1.5},
        measures={"waiting": "max(a - 2, 0)"},
    )


def test_a_reward_is_a_number_an_expression_a_measure_or_a_counter(queue):
    def values(given):
        return model_reward(queue, given).at(LENGTHS, ONLY).tolist()

    assert values(2) == values("2") == [2, 2, 2, 2]
    assert values("load * a") == [0, 1.5, 3, 4.5]
    assert values("waiting") == [0, 0, 0, 1]
    assert values("served") == [0, 2, 4, 4]
    assert values("served - 3 * waiting") == [0, 2, 4, 1]


def test_a_measure_is_a_condition_where_it_is_not_zero(queue):
    assert model_condition(queue, "waiting", "target").at(LENGTHS, ONLY).tolist() == [0, 0, 0, 1]
    assert model_condition(queue, "a / a", "target").at(LENGTHS, ONLY).tolist() == [0, 1, 1, 1]


def test_a_prism_reward_includes_what_its_actions_earn(tmp_path):
    (tmp_path / "m.sm").write_text(PRISM)
    model = sn.load(tmp_path / "m.sm")
    assert model_reward(model, "cost").at(LENGTHS, ONLY).tolist() == [0, 51, 52, 53]
    assert model_reward(model, "full").at(LENGTHS, ONLY).tolist() == [0, 0, 0, 1]
    assert model_reward(model, "up").at(LENGTHS, ONLY).tolist() == [2, 2, 2, 0]
    assert model_condition(model, "full", "target").at(LENGTHS, ONLY).tolist() == [0, 0, 0, 1]


def test_an_unknown_name_is_refused_with_the_nearest(queue):
    with pytest.raises(sn.InputError, match=r"reward=: .*'wating'.*waiting"):
        model_reward(queue, "2 * wating")
