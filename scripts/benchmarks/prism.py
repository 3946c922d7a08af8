"""PRISM models, from the file to the value, as whole processes beside Storm through stormpy.

The folder has the files of the Quantitative Verification Benchmark Set that are named in CASES.
Both tools get one core and are asked for 1e-6. Storm runs with its plain and with its sound
solvers, and the faster one counts if it is within 1e-5 of the reference, ours at 1e-10.
"""

import argparse
import json
import math
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from harness import PRISM, header, row

TOL = 1e-6
CASES = [
    ("kanban.prism", "t=4", "throughput"),
    ("kanban.prism", "t=5", "throughput"),
    ("cluster.prism", "N=128", "premium_steady"),
    ("cluster.prism", "N=256", "premium_steady"),
    ("tandem.prism", "c=511", "customers"),
    ("tandem.prism", "c=1023,t=0.2", "first_queue"),
    ("polling.15.prism", "", "s1"),
    ("polling.15.prism", "T=16", "waiting"),
    ("polling.16.prism", "", "s1_before_s2"),
    ("nand.prism", "N=40,K=1", "reliable"),
    ("nand.prism", "N=40,K=3", "reliable"),
]
STORM = """
import json, sys, time, stormpy
model, text, constants, mode = sys.argv[1:]
program = stormpy.parse_prism_program(model, prism_compatibility=True)
asked = stormpy.parse_properties(text, program)
program, asked = stormpy.instantiate_constants(program, constants, asked)
started = time.perf_counter()
chain = stormpy.build_model(program, asked)
print(json.dumps({"build": time.perf_counter() - started}), flush=True)
settings = stormpy.environments.sound() if mode == "sound" else stormpy.Environment()
found = stormpy.model_checking(chain, asked[0], only_initial_states=True, environment=settings)
print(json.dumps({"value": found.get_value(chain.initial_states[0])}))
"""


def timed(command: list[str], limit: float | None = None) -> tuple[float, dict[str, Any]]:
    """The seconds, and what the process has printed as JSON by its end or by the limit."""
    started = time.perf_counter()
    try:
        printed = subprocess.run(command, capture_output=True, timeout=limit, check=True).stdout
    except subprocess.TimeoutExpired as stopped:
        printed = stopped.stdout or b""
    seconds = time.perf_counter() - started
    lines = printed.decode().splitlines()
    return seconds, {k: x for line in lines if line[:1] == "{" for k, x in json.loads(line).items()}


def ours(model: Path, constants: str, *words: object) -> tuple[float, dict[str, Any]]:
    command = [sys.executable, "-P", "-m", "sparsenet", "check", model, *words, "--json"]
    return timed([*map(str, command), "--threads", "1", *["--set", constants] * bool(constants)])


def storm(model: Path, text: str, constants: str, truth: float, limit: float) -> Any:
    """The properties' own constants are written into the text."""
    own = []
    for name, value in (pair.split("=") for pair in constants.split(",") if pair):
        if re.search(rf"const\s+\w+\s+{name}\s*;", model.read_text()):
            own.append(f"{name}={value}")
        else:
            text = re.sub(rf"\b{name}\b", value, text)
    best: dict[str, Any] = {}
    for mode in ("plain", "sound"):
        seconds, found = timed(
            [sys.executable, "-c", STORM, str(model), text, ",".join(own), mode], limit
        )
        if abs(found.get("value", math.inf) / truth - 1) <= 10 * TOL:
            limit = seconds
            best = found | {"mode": mode}
    return limit, best or {key: x for key, x in found.items() if key == "build"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=PRISM)
    parser.add_argument("--limit", type=float, default=150, help="seconds that Storm may take")
    parser.add_argument("--only", default="", help="the cases whose file starts with this")
    given = parser.parse_args()
    ratios = []
    columns = ("sparsenet s", "error", "Storm s", "error", "ratio", "build s", "Storm's")
    header("model", "property", "states", *columns)
    for file, constants, name in (case for case in CASES if case[0].startswith(given.only)):
        model = given.folder / file
        asked = (model.with_name(file.split(".")[0] + ".props"), "--name", name)
        (reference,) = ours(model, constants, *asked, "--tol", 1e-10)[1]["properties"]
        seconds, found = ours(model, constants, *asked, "--tol", TOL)
        peer, theirs = storm(model, reference["text"], constants, reference["value"], given.limit)
        errors = [
            "" if value is None else f"{abs(value / reference['value'] - 1):.0e}"
            for value in (found["properties"][0]["value"], theirs.get("value"))
        ]
        over = "over " * ("value" not in theirs)
        ratios.append(peer / seconds)
        row(
            f"{model.stem} {constants}".strip(),
            name,
            f"{found['states']:,}",
            f"{seconds:.1f}",
            errors[0],
            f"{over}{peer:.1f} {theirs.get('mode', '')}".strip(),
            errors[1],
            f"{over}{ratios[-1]:.1f}",
            f"{found['seconds']['build']:.1f}",
            f"{theirs['build']:.1f}" if "build" in theirs else "",
        )
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}; least {min(ratios):.1f}.")


if __name__ == "__main__":
    main()
