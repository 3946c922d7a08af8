"""What can go wrong around a batch job: two of them, a full disk, and resuming a sweep."""

import importlib
import os
import subprocess

import numpy as np
import pytest
from support.commands import _launch

import sparsenet as sn
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.io import checkpoint, output


def test_a_second_job_is_kept_out_of_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.05)
    with (
        checkpoint.checkpointing(tmp_path, SERIAL, lambda: ["any"], 1),
        pytest.raises(sn.InputError, match="another job is using"),
    ):
        sn.stationary(sn.example("retrial"), checkpoint=tmp_path)
    assert sn.stationary(sn.example("retrial"), checkpoint=tmp_path).states


def test_a_rank_reads_only_the_parts_that_it_needs(tmp_path):
    with checkpoint.checkpointing(tmp_path, SERIAL, lambda: ["any"], 1) as saved:
        saved.index = {"sizes": [3, 2], "tag": "t"}
        np.save(tmp_path / "part-t-keys-1.npy", np.array([7, 8]))
        assert saved.read("keys", 4, 5).tolist() == [8]
        assert saved.read("keys", 5, 5).dtype == np.int64


def test_a_resumed_sweep_tries_its_failed_points_again(tmp_path):
    model, vary = sn.example("retrial"), {"load": [1, 40]}
    with pytest.warns(sn.SparsenetWarning, match="1 of 2 points failed"):
        sn.sweep(model, vary, max_states=1500, checkpoint=tmp_path)
    assert [row["status"] for row in sn.sweep(model, vary, checkpoint=tmp_path).rows] == ["ok"] * 2


def test_a_sweep_of_moments_takes_no_box():
    with pytest.raises(sn.InputError, match="max_queue= does not apply to exact moments"):
        sn.sweep(sn.example("retrial"), {"load": [1]}, using="moments", max_queue=3)


def test_a_checkpoint_knows_the_attributes_that_a_rate_reads(tmp_path, monkeypatch):
    (tmp_path / "own_rates.py").write_text("service = 2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    rates = importlib.import_module("own_rates")

    def swept():
        down = {"rate": lambda n: rates.service * n, "change": {"n": -1}}
        events = [{"rate": "load", "change": {"n": 1}}, down]
        model = sn.events(parameters={"load": 1}, variables={"n": {}}, events=events)
        return sn.sweep(model, {"load": [1]}, checkpoint=tmp_path / "saved").rows[0]["mean.n"]

    assert swept() == swept() == pytest.approx(0.5)
    rates.service = 4.0
    with pytest.raises(sn.InputError, match="of another model"):
        swept()


def test_a_short_write_has_its_reason(tmp_path):
    with (
        pytest.raises(sn.InputError, match="9 requested and 4 written"),
        output.atomic(tmp_path / "x"),
    ):
        raise OSError("9 requested and 4 written")  # as NumPy words a full disk


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is full")
def test_a_full_standard_output():
    with open("/dev/full", "w") as full:
        done = subprocess.run(**_launch(["-m", "sparsenet", "examples"]) | {"stdout": full})
    assert done.returncode == 2
    assert done.stderr.startswith("error: the output cannot be written (No space left on device)")
    assert len(done.stderr.splitlines()) == 1


def test_the_solution_of_poissons_equation_is_saved(tmp_path):
    found = sn.poisson(np.array([[-1.0, 1], [3, -3]]), [0, 4])
    found.save(tmp_path / "h.csv")
    found.save(tmp_path / "h.npz")
    assert (tmp_path / "h.csv").read_text().split()[0] == "state,solution"
    table = np.loadtxt(tmp_path / "h.csv", delimiter=",", skiprows=1)
    assert table == pytest.approx(np.array([[0, -0.25], [1, 0.75]]))
    assert np.load(tmp_path / "h.npz")["solution"] == pytest.approx([-0.25, 0.75])
    assert found.to_pandas()["mean"].tolist() == pytest.approx([1])


def test_a_reward_may_be_a_label_that_looks_like_a_file():
    chain = sn.Chain(np.array([[-1.0, 1], [3, -3]]), labels={"ab.down": np.array([1])})
    assert sn.stationary(chain, reward="ab.down").reward == pytest.approx(0.25)


def test_letters_that_no_font_has_get_one_warning(tmp_path):
    found = sn.stationary(sn.jackson(queues={"\U00013000\U00013001": {"arrival": 1, "service": 2}}))
    with pytest.warns(sn.SparsenetWarning, match="drawn as boxes") as heard:
        found.plot(tmp_path / "x.png")
    # An old Matplotlib calls deprecated functions of pyparsing, which Python hides from users.
    shown = [one for one in heard if not issubclass(one.category, DeprecationWarning)]
    assert len(shown) == 1
