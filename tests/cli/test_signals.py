"""A signal ends a command, and every rank of it, whatever they are doing."""

import signal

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
