"""Signal MPI jobs at seeded random moments, and see how each ends.

A trial picks a job, a signal, and whether the launcher gets it or one rank alone. It passes if
every process is gone within --patience, the status is the documented one, and the output is whole
or absent with no draft beside it. The exit status is 1 if any trial fails.
"""

import argparse
import random
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

_EXAMPLES = Path(__file__).parents[2] / "examples"
_TANDEM = str(_EXAMPLES / "bench" / "heavy-tandem.toml")
_JOBS = {
    "solve": ["solve", _TANDEM, "--max-queue", "700"],
    "grow": ["solve", str(_EXAMPLES / "degraded-jackson.toml")],
    "ksp": ["solve", _TANDEM, "--max-queue", "150", "--method", "bicgstab"],
    "checkpoint": ["solve", _TANDEM, "--max-queue", "700", "--checkpoint", "saved"],
    "transient": ["transient", _TANDEM, "--max-queue", "300", "--times", "200"],
    "export": ["export", _TANDEM, "--max-queue", "500"],
}
_TO_LAUNCHER = (signal.SIGTERM, signal.SIGINT)
_TO_RANK = (*_TO_LAUNCHER, signal.SIGHUP, signal.SIGUSR2, signal.SIGKILL)


def start(launcher: list[str], job: str, folder: str) -> subprocess.Popen[bytes]:
    command = [*launcher, sys.executable, "-P", "-m", "sparsenet", *_JOBS[job], "--out", "x.npz"]
    nowhere = subprocess.DEVNULL
    return subprocess.Popen(command, cwd=folder, stdin=nowhere, stdout=nowhere, stderr=nowhere)


def ranks_in(folder: str) -> list[psutil.Process]:
    """By their folder, since a scheduler's tasks are not the launcher's children."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.cwd() == folder and process.cmdline()[:1] == [sys.executable]:
                found.append(process)
    return found


def duration(launcher: list[str], job: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        if status := start(launcher, job, folder).wait():
            sys.exit(f"the job {job!r} ends with status {status} when it is left alone")
        return time.monotonic() - began


def trial(
    launcher: list[str], seed: int, seconds: dict[str, float], given: argparse.Namespace
) -> tuple[str, float]:
    """What happened, with a ! in front if it should not have; and the time to end."""
    draw = random.Random(seed)
    patience = given.patience
    job = draw.choice(list(_JOBS))
    is_for_rank = draw.random() < 0.5
    number = draw.choice(_TO_RANK if is_for_rank else _TO_LAUNCHER)
    with tempfile.TemporaryDirectory() as folder:
        process = start(launcher, job, folder)
        time.sleep(draw.uniform(0.1, 1) * seconds[job])
        with suppress(psutil.Error, IndexError):  # it may have ended
            (draw.choice(ranks_in(folder)) if is_for_rank else process).send_signal(number)
        sent = time.monotonic()
        while process.poll() is None or ranks_in(folder):
            if time.monotonic() > sent + patience:
                for left in (*ranks_in(folder), process):
                    left.kill()
                break
            time.sleep(0.02)
        taken = time.monotonic() - sent
        status = process.wait()
        fault = "hung" if taken > patience else fault_of(Path(folder), number, status)
    if not (fault or given.any_status or status in (0, 128 + number) or number == signal.SIGKILL):
        fault = "not the documented status"
    outcome = f"{number.name} to {'a rank' if is_for_rank else 'the launcher'}: status {status}"
    return f"! {outcome}, {fault} ({job}, trial {seed})" if fault else outcome, taken


def fault_of(folder: Path, number: int, status: int) -> str:
    if (folder / "x.npz").exists():
        with zipfile.ZipFile(folder / "x.npz") as archive:
            if archive.testzip():
                return "damaged output"
    elif status == 0:
        return "no output"
    if number != signal.SIGKILL and any(folder.glob(".sparsenet-*")):
        return "a draft is left"
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first trial")
    parser.add_argument("--patience", type=float, default=10, help="in seconds")
    parser.add_argument("--any-status", action="store_true", help="for a launcher with its own")
    parser.add_argument("--launcher", default=f"{Path(sys.executable).with_name('mpiexec')} -n 2")
    given = parser.parse_args()
    launcher = shlex.split(given.launcher)
    seconds = {job: duration(launcher, job) for job in _JOBS}
    seeds = range(given.first, given.first + given.count)
    trials = [trial(launcher, seed, seconds, given) for seed in seeds]
    for outcome, count in sorted(Counter(outcome for outcome, _ in trials).items()):
        print(f"{count:4d}  {outcome}")
    print(f"The slowest ended in {max(taken for _, taken in trials):.1f} s.")
    sys.exit(any(outcome.startswith("!") for outcome, _ in trials))


if __name__ == "__main__":
    main()
