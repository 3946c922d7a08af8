"""Every instance in a folder's index.json, against its published count of states and values."""

import argparse
import json
import re
import sys
from pathlib import Path

from harness import PRISM, header, row

import sparsenet as sn


def compared(folder: Path, instance: dict) -> bool:
    """A value agrees if it is within its own error of the published one, or of its interval."""
    model = folder / instance["model"]
    names = list(instance["values"])
    constants = {
        name: value
        for name, value in instance["constants"].items()
        if names or re.search(rf"const\s+\w+\s+{name}\s*;", model.read_text())
    }
    properties = folder / instance["properties"] if names else None
    found = sn.check(model, properties, name=names, constants=constants)
    misses = []
    for name, truth in instance["values"].items():
        low, high = truth if isinstance(truth, list) else (truth, truth)
        slack = found[name].error + 4e-16 * high
        misses += [name] * (not low - slack <= found[name].value <= high + slack)
    misses += ["states"] * (found.states not in instance["states"])
    title = " ".join([model.stem, *(f"{name}={value}" for name, value in constants.items())])
    seconds = f"{found.seconds['total']:.1f}"
    row(title, f"{found.states:,}", f"{found.transitions:,}", len(names), seconds, " ".join(misses))
    return not misses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=PRISM)
    folder = parser.parse_args().folder
    listed = json.loads((folder / "index.json").read_text())["instances"]
    header("instance", "states", "transitions", "values", "s", "differs in")
    agreed = [compared(folder, instance) for instance in listed if instance["states"]]
    print(f"\n{sum(agreed)} of {len(agreed)} instances agree.")
    sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
