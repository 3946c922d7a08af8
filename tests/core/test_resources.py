"""Threads, memory limits, and what a dry run expects."""

import numpy as np
import pytest
from support.chains import birth_death, independent, total_variation

import sparsenet as sn
from sparsenet.core import memory, threads


@pytest.mark.parametrize("count", [2, 5])
def test_threads_agree_with_the_closed_form(count, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: count)
    rates, law = independent(birth_death(500, 1, 1.03), birth_death(450, 1, 1.05))
    found = sn.stationary(rates, tol=1e-10)
    assert total_variation(found.probability, law) < 1e-10
    assert found.residual < 1e-10  # so the matrix is whole again


def test_an_error_in_one_thread_stops_them_all():
    with pytest.raises(ZeroDivisionError):
        threads.run(3, lambda comm: comm.sum(1 / (comm.rank - 1)))
    assert threads.run(3, lambda comm: comm.sum(np.arange(2) + comm.rank).tolist()) == [[3, 6]] * 3


def test_the_limit_of_a_batch_job_is_seen(tmp_path):
    job = tmp_path / "slurm" / "job_1"
    (job / "step_0").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/slurm/job_1/step_0\n")
    for name, text in (("max", "1000"), ("current", "400"), ("stat", "inactive_file 50")):
        (job / f"memory.{name}").write_text(text)
    assert memory._container_room(memory.control_groups(tmp_path, tmp_path / "own")) == [650]


def test_a_dry_run(example):
    tandem = example("bench/heavy-tandem")
    huge = sn.stationary(tandem, max_queue=99_999, dry_run=True)
    assert (huge.states, huge.fits) == (2 * 10**10, False)
    assert 5e5 < sn.stationary(example("triangle"), dry_run=True).states < 2e6
    expected, found = (sn.stationary(tandem, dry_run=dry).states for dry in (True, False))
    assert 0.5 < expected / found < 2
