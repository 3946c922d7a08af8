"""The command on a machine that has never run it, or that gives it no home folder."""

import json
import os

import pytest
from support.commands import answer, python, refusal

QUEUE = """
kind = "jackson"
parameters = { load = 0.1 }
queues.a = { arrival = "load", service = 1 }
"""


def test_with_no_kernels_yet_and_the_common_flags(tmp_path):
    (tmp_path / "queue.toml").write_text(QUEUE)
    empty = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "cwd": tmp_path}
    assert "--threads" in refusal("solve", "queue.toml", "--threads", "two", **empty)
    flags = "--threads 2 --set load=0.5 --start a=1 --engine scipy --out x.json --quiet"
    limits = "--tol 1e-9 --max-states 1e4 --no-prove --checkpoint saved --checkpoint-every 60"
    found = answer("solve", "queue.toml", *flags.split(), *limits.split(), **empty)
    assert found["queues"]["a"]["mean"] == pytest.approx(1)  # load / (1 - load)
    assert json.loads((tmp_path / "x.json").read_text())["queues"] == found["queues"]
    assert any((tmp_path / "kernels").rglob("*.kernel"))


# The user has no entry in the system's list of users, and no HOME unless one is given.
HOMELESS = """
import os, pwd, signal, sys, time
home, ending, *sys.argv[1:] = sys.argv[1:]
pwd.getpwuid = {}.__getitem__
for name in ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
    os.environ.pop(name, None)
if home:
    os.environ["HOME"] = home
from sparsenet import cli
from sparsenet.results.views import canvas
if ending == "signal":
    canvas.write = lambda *_: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(600))
cli.main()
"""


@pytest.mark.parametrize(
    ("home", "ending", "status", "left"),
    [("", "answer", 0, ["queue.toml", "x.svg"]), ("absent", "signal", 143, ["queue.toml"])],
)
def test_a_plot_with_no_home_folder_leaves_nothing_else(tmp_path, home, ending, status, left):
    (tmp_path / "queue.toml").write_text(QUEUE)
    words = ["product-form", "queue.toml", "--plot", "x.svg", "--quiet"]
    home = home and tmp_path / home
    done = python("-c", HOMELESS, home, ending, *words, cwd=tmp_path, TMPDIR=str(tmp_path))
    assert done.returncode == status, done.stderr
    assert "MPLCONFIGDIR" not in done.stderr
    assert sorted(os.listdir(tmp_path)) == left
