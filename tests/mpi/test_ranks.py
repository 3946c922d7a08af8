"""The PETSc engine under mpiexec, against the SciPy engine in this process."""

import numpy as np
import pytest
from support import EXAMPLES, oracle
from support.commands import answer, python, refusal, sparsenet

import sparsenet as sn

pytestmark = pytest.mark.petsc
BOX = ["examples/bench/heavy-tandem.toml", "--max-queue", "110"]


# One rank exchanges nothing, so it runs the checks that call PETSc's and SLEPc's own methods.
@pytest.mark.parametrize(
    ("ranks", "checks"),
    [(1, "stationary matrix moments transient gap"), (2, ""), (3, "")],
    ids=["1", "2", "3"],
)
def test_the_library_agrees_with_scipy(ranks, checks):
    done = python("tests/mpi/on_ranks.py", *checks.split(), ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == f"agreed on {ranks}"


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_saved_distribution_agrees_with_scipy(tmp_path, ranks):
    model = EXAMPLES / "degraded-jackson.toml"
    found = answer("solve", model, "--out", tmp_path / "x.npz", ranks=ranks)
    assert (found["engine"], found["ranks"], found["method"]) == ("petsc", ranks, "stencil")
    with np.load(tmp_path / "x.npz") as saved:
        states = zip(map(tuple, saved["states"].tolist()), saved["environment"], strict=True)
        distribution = dict(zip(states, saved["probability"], strict=True))
    assert oracle.distance(distribution, oracle.as_dict(sn.stationary(sn.load(model)))) < 1e-8


def test_the_users_absolute_tolerance_stands():
    words = ["--", "-ksp_type", "bcgs", "-ksp_atol", "3e-41", "-ksp_view"]
    assert "absolute=3e-41" in sparsenet("solve", *BOX[:2], 20, *words, ranks=1).stdout


def test_petsc_options_choose_the_method():
    after = answer("solve", *BOX, "--", "-ksp_type", "bcgsl", "-pc_type", "asm", ranks=2)
    inherited = answer("solve", *BOX, ranks=2, PETSC_OPTIONS="-ksp_type ibcgs -pc_type bjacobi")
    assert "bcgsl+asm" in after["attempts"][-1]["reason"]
    assert "ibcgs+bjacobi" in inherited["attempts"][-1]["reason"]
    mean = sn.stationary(sn.load(BOX[0]), max_queue=110).mean("a")
    for found in (after, inherited):
        assert found["queues"]["a"]["mean"] == pytest.approx(mean, abs=1e-5)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["missing.toml"], 2, "cannot be read"),
        ([*BOX, "--engine", "scipy"], 2, "2 copies"),
        ([*BOX, "--", "-ksp_type", "nonsense"], 2, "nonsense"),
        ([*BOX, "--", "-ksp_type", "gmres", "-ksp_max_it", "2"], 3, "DIVERGED"),
        ([*BOX, "--out", "no/such/x.npz"], 2, "cannot be written"),
        (["examples/degraded-jackson.toml", "--max-states", "5000"], 3, "5,000 states"),
    ],
)
def test_one_message_for_the_whole_job(words, status, cause):
    assert cause in refusal("solve", *words, status=status, ranks=2)


@pytest.mark.parametrize(
    "prelude",
    [
        "",
        # A launcher that gives no size. MPI has started by now, and no longer needs to be told.
        "from mpi4py import MPI; os.environ['PMIX_RANK'] = str(MPI.COMM_WORLD.rank)\n"
        "for name in ('PMI_SIZE', 'PMI_RANK', 'OMPI_COMM_WORLD_SIZE'): os.environ.pop(name, 0)",
        # An error before the other rank has come to its first collective call.
        "from sparsenet.cli import session\n"
        "from sparsenet.core.parallel.launch import launched_rank\n"
        "if launched_rank(): session._start_engine = lambda *_: bytes(2**62)",
    ],
    ids=["late", "no size", "early"],
)
def test_an_error_on_one_rank_ends_them_all(prelude):
    script = f"""
import os
{prelude}
from sparsenet import cli
from sparsenet.laws.listed import ListedLaw
from sparsenet.core.parallel.launch import launched_rank
from sparsenet.core.parallel import mpi_job
def exhausted(*_):
    raise MemoryError
mpi_job.GRACE_SECONDS = 0.5
if launched_rank() == 1:
    ListedLaw.covariance = exhausted
cli.main()
"""
    done = python("-c", script, "solve", "examples/common-batches.toml", ranks=2)
    assert done.returncode == 3
    assert done.stderr.count("out of memory") == 1


def test_slepc_takes_its_options():
    words = ["stability", "examples/retrial.toml", "--", "-eps_type", "arnoldi"]
    first = answer(*words, ranks=2)["orders"][0]
    assert "slepc arnoldi" in first["method"]
    assert first["lower"] - 1e-13 <= -1.0533616186867 <= first["upper"] + 1e-13


def test_a_signal_is_heard_within_slepc():
    script = """
import os, signal, time
from sparsenet import cli
from sparsenet.core import progress
def report(activity, _=None):
    if activity.startswith("SLEPc"):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)
progress.report = report
cli.main()
"""
    done = python("-c", script, "stability", "examples/retrial.toml", ranks=1)
    assert (done.returncode, done.stderr) == (143, "stopped by SIGTERM\n")


def test_engines_are_found_from_within_a_job():
    assert all(engine["present"] for engine in answer("engines", ranks=2)["engines"])
