"""Running the command line in its own process, alone or under mpiexec."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import ROOT

# Open MPI otherwise refuses root, and more ranks than cores.
_LENIENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def _launch(words, ranks=0, cwd=ROOT, **variables):
    """The arguments of `subprocess.Popen` that run Python with these words, on so many ranks."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks else []
    if ranks and not launcher[0].exists():
        launcher[0] = "mpiexec"
    paths = [ROOT, ROOT / "tests", *variables.pop("path", [])]
    environment = os.environ | _LENIENT | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    environment |= variables
    command = list(map(str, [*launcher, sys.executable, *words]))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return {"args": command, "text": True, "cwd": cwd, "env": environment, **pipes}


def python(*words, **options):
    return subprocess.run(**_launch(words, **options), timeout=300)


def start(*words, **options):
    """Start the command line, and return the running process."""
    return subprocess.Popen(**_launch(["-m", "sparsenet", *words], **options))


def sparsenet(*words, **options):
    return python("-m", "sparsenet", *words, **options)


def _refuse(constant):
    raise ValueError(f"{constant} is not strict JSON")


def answer(*words, status=0, **options):
    """The JSON object that a command prints."""
    done = sparsenet(words[0], "--json", *words[1:], **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout, parse_constant=_refuse)


def refusal(*words, status=2, **options):
    """The one message of a command that fails."""
    done = sparsenet(*words, **options)
    assert done.returncode == status, done.stderr
    assert not done.stdout
    assert done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr
    return done.stderr
