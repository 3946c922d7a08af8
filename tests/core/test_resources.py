"""Threads, memory limits, and what a dry run expects."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.chains import birth_death, independent, total_variation

import sparsenet as sn
from sparsenet.core.parallel import memory, threads
from sparsenet.core.sparse.rows import ranked


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("read_from", [0, 10**9], ids=["ghosts read", "ghosts sent"])
def test_threads_agree_with_the_closed_form(count, read_from, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: count)
    monkeypatch.setattr(threads, "_READ_FROM", read_from)
    rates, law = independent(birth_death(500, 1, 1.03), birth_death(450, 1, 1.05))
    found = sn.stationary(rates, tol=1e-10)
    assert total_variation(found.probability, law) < 1e-10
    assert found.residual < 1e-10  # so the matrix is whole again


@pytest.fixture
def many_threads(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(threads, "_LEAST_ROWS", 50)


@pytest.mark.usefixtures("many_threads")
@pytest.mark.parametrize(("name", "cap"), [("triangle", 6), ("retrial", 30), ("doubling", 300)])
def test_threads_build_the_same_box(example, name, cap):
    shared = sn.generator(example(name), cap)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "cores", lambda: 1)
        alone = sn.generator(example(name), cap)
    np.testing.assert_array_equal(shared.queue_lengths, alone.queue_lengths)
    assert (shared.matrix != alone.matrix).nnz == 0


@pytest.mark.usefixtures("many_threads")
def test_threads_grow_a_truncation():
    loads = {"a": 0.8, "b": 0.5, "c": 0.3}
    found = sn.stationary(
        sn.jackson(queues={q: {"arrival": load, "service": 1} for q, load in loads.items()})
    )
    load = np.array([*loads.values()])
    law = ((1 - load) * load**found.queue_lengths).prod(axis=1)
    assert np.maximum(found.probability - law, 0).sum() <= found.accuracy.total <= 1e-8


def test_threads_share_a_chain_whose_hub_outweighs_a_share(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 16)
    monkeypatch.setattr(threads, "_LEAST_ROWS", 50)
    size = 30_000
    rates = sp.diags_array(np.full(size - 1, 2.0), offsets=1).tolil()
    rates[1:, 0], rates[-1, 0] = 0.002, 2.002
    law = 1.001 ** -np.arange(size)
    found = sn.stationary(rates.tocsr(), tol=1e-10, method="multilevel")
    assert total_variation(found.probability, law / law.sum()) < 1e-10


@pytest.mark.usefixtures("many_threads")
def test_threads_name_the_first_wrong_entry():
    rates = birth_death(900, 1, 2)[0].tolil()
    rates[400, 401] = rates[800, 801] = -1
    with pytest.raises(sn.InputError, match=r"entry \(400, 401\) is -1"):
        sn.stationary(rates)


@pytest.mark.parametrize("span", [1, 40, 10**12])
def test_ranks_of_numbers(span):
    numbers = np.random.default_rng(0).integers(7, 7 + span, 50)
    np.testing.assert_equal(ranked(numbers), np.unique(numbers, return_inverse=True))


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


def test_the_limits_of_the_first_version_of_control_groups(tmp_path):
    (own := tmp_path / "own").write_text("4:memory:/job\n3:cpu,cpuacct:/job\n")
    files = {
        "memory/job/memory.limit_in_bytes": "1000",
        "memory/job/memory.usage_in_bytes": "900",
        "memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 700",
        "cpu,cpuacct/job/cpu.cfs_quota_us": "350000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._container_room(memory.control_groups(tmp_path, own)) == [800]
    assert threads._quotas(memory.control_groups(tmp_path, own, "cpu")) == [3]


def test_a_dry_run(example):
    tandem = example("bench/heavy-tandem")
    huge = sn.stationary(tandem, max_queue=99_999, dry_run=True)
    assert (huge.states, huge.fits) == (2 * 10**10, False)
    assert 5e5 < sn.stationary(example("triangle"), dry_run=True).states < 2e6
    expected, found = (sn.stationary(tandem, dry_run=dry).states for dry in (True, False))
    assert 0.5 < expected / found < 2
