"""Stopping a job with real signals, and taking it up again."""

import errno
import json
import os
import signal
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
from scipy.stats import poisson
from support.chains import birth_death, independent
from support.commands import answer, refusal, start

import sparsenet as sn
from sparsenet.io import checkpoint

TANDEM = "examples/bench/heavy-tandem.toml"
BOX = [TANDEM, "--max-queue", "400", "--tol", "1e-11"]


def saved(folder, job, other_than=None):
    """The index, once there is a new one."""
    while not (path := folder / "checkpoint.json").exists() or path.read_text() == other_than:
        assert job.poll() is None, job.stderr.read()
        time.sleep(0.002)
    return path.read_text()


def cycles(found):
    return found["attempts"][-1]["iterations"]


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGTERM, (0, 0)),
        (signal.SIGKILL, (0, 0)),
        pytest.param(signal.SIGTERM, (2, 3), marks=pytest.mark.petsc),
    ],
)
def test_a_stopped_solve_resumes(tmp_path, number, ranks):
    words = ["solve", *BOX, "--checkpoint", tmp_path]
    with start(*words, "--checkpoint-every", "0", ranks=ranks[0]) as job:
        index = None
        for _ in range(10):
            index = saved(tmp_path, job, index)
        job.send_signal(number)
        assert not job.communicate()[0].startswith("queue")
    resumed, whole = (
        answer(*words, ranks=ranks[1]),
        sn.stationary(sn.load(TANDEM), max_queue=400, tol=1e-11),
    )
    assert cycles(resumed) <= whole.attempts[-1].iterations - 4
    assert resumed["queues"]["a"]["mean"] == pytest.approx(whole.mean("a"), abs=1e-8)
    assert "another model" in refusal("solve", TANDEM, "--max-queue", "9", "--checkpoint", tmp_path)


def test_sigusr1_saves_and_goes_on(tmp_path):
    with start("solve", *BOX, "--json", "--checkpoint", folder := tmp_path / "new") as job:
        while not folder.exists():
            time.sleep(0.002)
        job.send_signal(signal.SIGUSR1)
        early = saved(folder, job)
        assert cycles(json.loads(job.communicate()[0])) > 10
    assert early != (folder / "checkpoint.json").read_text()


def test_a_growing_truncation_resumes(tmp_path, example):
    model = example("degraded-jackson")
    first = sn.stationary(model, tol=1e-5, checkpoint=tmp_path)
    finer, fresh = sn.stationary(model, checkpoint=tmp_path), sn.stationary(model)
    assert finer.states > first.states
    assert finer.mean("b") == pytest.approx(fresh.mean("b"), abs=1e-6)
    again = sn.stationary(model, checkpoint=tmp_path)
    assert (again.states, cycles(again.to_dict()) < 8) == (finer.states, True)


def test_a_failed_save_leaves_the_last_one_whole(tmp_path, monkeypatch):
    rates, law = independent(*[birth_death(40, 1, 1.2)] * 3)
    sn.stationary(rates, tol=1e-6, checkpoint=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "_publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            sn.stationary(rates, checkpoint=tmp_path)
    assert np.abs(sn.stationary(rates, checkpoint=tmp_path).probability - law).sum() < 2e-8
    assert len(list(tmp_path.iterdir())) == 2
    with pytest.raises(sn.InputError, match="another model"):
        sn.stationary(2 * rates, checkpoint=tmp_path)


def test_a_sweep_resumes(tmp_path, example):
    words = [
        "sweep",
        "examples/repair-shop.toml",
        "--vary",
        "load=1:5:60",
        "--checkpoint",
        tmp_path,
    ]
    with start(*words, "--checkpoint-every", "0") as job:
        saved(tmp_path, job)
        job.send_signal(signal.SIGTERM)
        assert job.wait() == 143
    index = json.loads((tmp_path / "checkpoint.json").read_text())
    assert 0 < len(index["facts"]["rows"]) < 60
    index["facts"]["rows"][0][1]["message"] = "from the checkpoint"
    (tmp_path / "checkpoint.json").write_text(json.dumps(index))
    rows = answer(*words)["rows"]
    assert [row["message"] for row in rows] == ["from the checkpoint"] + [""] * 59
    assert rows[-1]["mean.waiting"] == pytest.approx(
        sn.stationary(example("repair-shop", load=5)).mean("waiting")
    )


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_with_no_locks_a_killed_job_does_not_block_its_checkpoint(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    with ExitStack() as never_released:
        checkpoint._claim(tmp_path, never_released)
        found = sn.stationary([[-1, 1], [3, -3]], checkpoint=tmp_path)
    assert found.probability == pytest.approx([0.75, 0.25])
    assert not (tmp_path / "checkpoint.lock").exists()


def test_a_second_job_is_refused_while_the_first_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.0)
    with ExitStack() as held:
        checkpoint._claim(tmp_path, held)
        with pytest.raises(sn.InputError, match="another job"):
            sn.stationary([[-1, 1], [3, -3]], checkpoint=tmp_path)
        assert (tmp_path / "checkpoint.lock").exists()


SPEED = 2.0


class Server:
    def __init__(self, speed):
        self.speed = speed

    def __call__(self, n):
        return self.speed + 0 * n


def set_global(speed):
    globals()["SPEED"] = speed
    return lambda n: SPEED + 0 * n


@pytest.mark.parametrize(
    "service",
    [
        lambda speed: lambda n: speed + 0 * n,
        lambda speed: lambda n, given=speed: given + 0 * n,
        lambda speed: partial(lambda speeds, n: speeds["all"][0 * n], {"all": np.array([speed])}),
        lambda speed: Server(speed),
        lambda speed: Server(speed).__call__,
        lambda speed: (law := poisson(speed)) and (lambda n: law.mean() + 0 * n),
        set_global,
    ],
)
def test_a_rate_function_counts_with_the_values_that_it_reads(tmp_path, service):
    def solve(speed):
        events = [{"rate": 1, "change": {"n": 1}}, {"rate": service(speed), "change": {"n": -1}}]
        model = sn.events(variables={"n": {"max": 1}}, events=events)
        return sn.stationary(model, checkpoint=tmp_path).mean("n")

    assert solve(2.0) == solve(2.0) == pytest.approx(1 / 3)
    with pytest.raises(sn.InputError, match="another model"):
        solve(3.0)


def test_a_checkpoint_that_knows_a_function_by_its_code_alone_resumes(tmp_path):
    index = {
        "format_version": 1,
        "subject": "7dba5d711f5f11e5df2b45042aa9496b723876fe4ab8c8625f36d9ac50f07106",
        "tag": "36d52e506366",
        "sizes": [2],
        "facts": {"caps": [1]},
    }
    (tmp_path / "checkpoint.json").write_text(json.dumps(index))
    np.save(tmp_path / "part-36d52e506366-keys-0.npy", np.arange(2))
    np.save(tmp_path / "part-36d52e506366-probability-0.npy", np.array([0.6, 0.4]))
    events = [{"rate": 1, "change": {"n": 1}}, {"rate": Server(2.0), "change": {"n": -1}}]
    model = sn.events(variables={"n": {"max": 1}}, events=events)
    with pytest.warns(sn.SparsenetWarning, match="earlier release"):
        assert sn.stationary(model, checkpoint=tmp_path).mean("n") == pytest.approx(1 / 3)
    assert json.loads((tmp_path / "checkpoint.json").read_text())["subject"] != index["subject"]
