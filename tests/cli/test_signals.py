"""A signal ends a command, and every rank of it, whatever they are doing."""

import json
import os
import signal
import sys

import psutil
import pytest
from support.commands import python

# The ranks that are named send themselves the signal while rank 0 has a draft open. The main
# thread then stays where Python runs no handler: in a C function, or waiting for another rank.
SCRIPT = """
import os, signal, sys, threading, hashlib
from sparsenet import cli
from sparsenet.core.parallel.launch import launched_rank
from sparsenet.io import output
name, who, *sys.argv[1:] = sys.argv[1:]
signal.signal(signal.SIGINT, signal.default_int_handler)

def stall():
    if str(launched_rank()) in who:
        threading.Timer(0.3, os.kill, (os.getpid(), signal.Signals[name])).start()
    if launched_rank():
        sys.modules["mpi4py.MPI"].COMM_WORLD.recv(source=0)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)

output.write_npz = lambda *_: stall()
if launched_rank():
    output.pieces = lambda *_: (stall() for _ in "x")
cli.main()
"""


def stopped(folder, name, who="0", ranks=0):
    (folder / "x.npz").write_text("the last result")
    words = ["solve", "examples/repair-shop.toml", "--quiet", "--out", folder / "x.npz"]
    done = python("-c", SCRIPT, name, who, *words, ranks=ranks)
    assert (folder / "x.npz").read_text() == "the last result"
    assert "Traceback" not in done.stderr
    return done


@pytest.mark.parametrize(
    ("name", "message"), [("SIGTERM", "stopped by SIGTERM"), ("SIGINT", "interrupted")]
)
def test_one_process(tmp_path, name, message):
    done = stopped(tmp_path, name)
    assert (done.returncode, done.stderr) == (128 + signal.Signals[name], message + "\n")
    assert [path.name for path in tmp_path.iterdir()] == ["x.npz"]


@pytest.mark.petsc
@pytest.mark.parametrize(("name", "who"), [("SIGTERM", "01"), ("SIGUSR1", "0"), ("SIGHUP", "1")])
def test_every_rank_ends(tmp_path, name, who):
    done = stopped(tmp_path, name, who, ranks=2)
    assert done.returncode == 128 + signal.Signals[name]
    assert done.stderr.count(f"stopped by {name}") == 1
    assert "0" not in who or len(list(tmp_path.iterdir())) == 1


def test_an_ignored_signal_stays_ignored():
    script = """
import signal, sparsenet
from sparsenet import cli
signal.signal(signal.SIGHUP, signal.SIG_IGN)
sparsenet.schema = lambda: signal.raise_signal(signal.SIGHUP) or "went on"
cli.main()
"""
    done = python("-c", script, "schema")
    assert (done.returncode, done.stdout) == (0, '"went on"\n')


# In the place of METIS, this sets METIS's handlers, sends SIGTERM to every process of the job as a
# scheduler does, and never returns.
IN_METIS = """
import ctypes, os, signal, pymetis
from sparsenet import cli
os.setpgid(0, 0)

def order(graph):
    print(os.getpid(), flush=True)
    ctypes.PyDLL(pymetis._internal.__file__).gk_sigtrap()
    os.killpg(0, signal.SIGTERM)
    ctypes.PyDLL(None).sleep(600)

pymetis.nested_dissection = order
cli.main()
"""
WIDE = ["examples/bench/heavy-tandem.toml", "--max-queue", "250", "--method", "gth", "--quiet"]


@pytest.mark.skipif(sys.platform != "linux", reason="calls a function within METIS")
@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_a_signal_within_metis(tmp_path, has_checkpoint):
    pytest.importorskip("pymetis")
    words = ["--checkpoint", tmp_path] if has_checkpoint else []
    done = python("-c", IN_METIS, "solve", *WIDE, *words)
    assert (done.returncode, done.stderr) == (143, "stopped by SIGTERM\n")
    assert not psutil.pid_exists(int(done.stdout))
    assert not os.listdir(tmp_path)


# On its call with this number, the named function sends SIGTERM and never returns.
ENDLESS = """
import itertools, os, pkgutil, signal, sys, time
from sparsenet import cli
path, call, *sys.argv[1:] = sys.argv[1:]
owner, _, name = path.rpartition(".")
original = pkgutil.resolve_name(path)
calls = itertools.count(1)

def stall(*arguments, **keywords):
    if next(calls) == int(call):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)
    return original(*arguments, **keywords)

setattr(pkgutil.resolve_name(owner), name, stall)
cli.main()
"""


def saved_at(folder, function, call, *words):
    done = python("-c", ENDLESS, function, call, *words, "--quiet", "--checkpoint", folder)
    assert (done.returncode, done.stderr) == (143, "stopped by SIGTERM\n")
    return json.loads((folder / "checkpoint.json").read_text())


def test_a_sweep_saves_its_finished_points_without_waiting_for_the_next(tmp_path):
    words = ["sweep", "examples/repair-shop.toml", "--vary", "load=1:5:5"]
    index = saved_at(tmp_path, "sparsenet.analysis.parameters.sweep._row", 3, *words)
    assert [row["load"] for _, row in index["facts"]["rows"]] == [1, 2]


def test_a_solved_set_is_saved_without_waiting_for_the_proof(tmp_path):
    words = ["solve", "examples/reflection-tandem.toml", "--prove"]
    assert saved_at(tmp_path, "scipy.optimize.linprog", 1, *words)["sizes"][0] > 0
