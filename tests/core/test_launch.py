"""Recognising launchers by the variables that they set."""

import os

import pytest
from support import EXAMPLES
from support.commands import answer, refusal, sparsenet

from sparsenet.core.parallel import launch

MODEL = EXAMPLES / "repair-shop.toml"


def variables(text):
    return dict(word.split("=") for word in text.split())


@pytest.mark.parametrize(
    ("given", "rank", "ranks", "may_have_peers"),
    [
        ("", 0, 0, False),
        ("SLURM_PROCID=0 SLURM_NTASKS=8", 0, 0, False),  # a batch script, outside any step
        ("SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=8", 3, 8, True),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1", 0, 0, False),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMIX_RANK=0", 0, 0, False),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMI_RANK=0 PMI_SIZE=1", 0, 0, False),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMI_RANK=2 PMI_SIZE=4", 2, 4, True),
        ("SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2 PMIX_RANK=1 PMI_RANK=0 PMI_SIZE=64", 0, 64, True),
        ("OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2 PMIX_RANK=1", 1, 2, True),
        ("PMI_RANK=0 PMI_SIZE=1", 0, 1, False),
        ("PMIX_RANK=0", 0, 1, True),
        ("PMIX_RANK=5", 5, 6, True),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=4", 0, 4, True),
        ("ALPS_APP_PE=2", 2, 3, True),
        ("SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=8 SPARSENET_ALONE=1", 0, 0, False),
    ],
)
def test_launchers(monkeypatch, given, rank, ranks, may_have_peers):
    monkeypatch.setattr(os, "environ", variables(given))
    assert (launch.launched_rank(), launch.launched_ranks()) == (rank, ranks)
    assert launch.may_have_peers() == may_have_peers


@pytest.fixture
def no_mpi(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('No module named mpi4py')")
    return [tmp_path]


@pytest.mark.parametrize(
    "given",
    [
        "SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMIX_RANK=0",
        "SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2 SPARSENET_ALONE=1",
    ],
)
def test_a_task_by_itself_needs_no_mpi(no_mpi, given):
    assert answer("solve", MODEL, path=no_mpi, **variables(given))["engine"] == "scipy"


@pytest.mark.petsc
@pytest.mark.parametrize("given", ["SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=2", "PALS_RANKID=1"])
def test_tasks_that_mpi_does_not_join_are_refused(tmp_path, given):
    message = refusal("solve", MODEL, "--out", tmp_path / "x.npz", **variables(given))
    assert "started 2 ranks but MPI sees 1" in message
    assert not any(tmp_path.iterdir())


def test_of_tasks_without_mpi_the_first_speaks(no_mpi):
    step = {"path": no_mpi, "SLURM_STEP_NUM_TASKS": "2"}
    assert "SPARSENET_ALONE=1" in refusal("solve", MODEL, SLURM_PROCID="0", **step)
    second = sparsenet("solve", MODEL, SLURM_PROCID="1", **step)
    assert (second.returncode, second.stdout, second.stderr) == (2, "", "")
