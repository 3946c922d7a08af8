"""Saved results and checkpoints that another program, or a person, has written again."""

import json

import pytest

import sparsenet as sn


@pytest.fixture(scope="module")
def model():
    queues = {"z": {"arrival": "load", "service": 4, "capacity": 1}}
    return sn.jackson(parameters={"load": 1}, queues=queues)


@pytest.fixture
def saved(model, tmp_path):
    sn.stationary(model).save(tmp_path / "r.json")
    return tmp_path / "r.json"


def test_whole_numbers_with_a_point_and_a_key_of_ones_own(saved):
    data = json.loads(saved.read_text(), parse_int=float)
    saved.write_text(json.dumps({"remark": "mine", **data}), "utf-16")
    found = sn.load_result(saved)
    assert (repr(found.states), found.mean("z")) == ("2", pytest.approx(0.2))


@pytest.mark.parametrize(
    ("rewrite", "cause"),
    [
        (lambda data: json.dumps(data, sort_keys=True), "reordered"),
        (lambda data: json.dumps(data | {"states": 2.5}), "states is not"),
        (lambda data: json.dumps(data | {"format_version": "1"}), "format_version is not a number"),
        (lambda data: json.dumps(data)[:-9], "not valid JSON.*line 1"),
        (lambda data: "// mine\n" + json.dumps(data), "not valid JSON.*line 1"),
        (lambda _: "[" * 10**5, "not valid JSON"),
        (lambda _: "9" * 10**4, "not valid JSON"),
    ],
)
def test_refusal(saved, rewrite, cause):
    saved.write_text(rewrite(json.loads(saved.read_text())))
    with pytest.raises(sn.InputError, match=cause):
        sn.load_result(saved)


def test_sorted_keys_where_their_order_means_nothing(tmp_path):
    path = tmp_path / "r.json"
    sn.stationary([[-3, 3], [1, -1]]).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    likeliest = sn.load_result(path).likeliest
    assert list(likeliest) == ["1", "0"]
    assert likeliest == pytest.approx({"1": 0.75, "0": 0.25})


def test_a_start_needs_the_states_of_an_npz_file(model, saved):
    with pytest.raises(sn.InputError, match=r"r\.json: is not an \.npz file"):
        sn.transient(model, 1.0, start=str(saved))


@pytest.mark.parametrize(
    "damage",
    [
        lambda row: row.pop("status"),
        lambda row: row.pop("mean.z"),
        lambda row: row["errors"].pop("mean.z"),
        lambda row: row.update(load=None),
        lambda row: row.update(load=3.0),
        lambda row: row.update({"mean.z": "n/a"}),
        lambda row: row.update(warnings=None),
    ],
)
def test_a_damaged_row_of_a_sweep_is_solved_again(model, tmp_path, damage):
    sn.sweep(model, {"load": [1, 4]}, checkpoint=tmp_path)
    index = json.loads((tmp_path / "checkpoint.json").read_text())
    damage(dict(index["facts"]["rows"])[0])
    (tmp_path / "checkpoint.json").write_text(json.dumps(index))
    found = sn.sweep(model, {"load": [1, 4]}, checkpoint=tmp_path)
    assert found.column("load").tolist() == [1, 4]
    assert found.column("mean.z") == pytest.approx([0.2, 0.5])
    assert "0.2000" in str(found)
