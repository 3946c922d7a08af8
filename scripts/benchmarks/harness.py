"""What the benchmarks share: the cases, and a fresh process for each measurement."""

import multiprocessing
import tomllib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
MODELS = ROOT / "examples" / "bench"


def boxes() -> dict[str, dict[str, int]]:
    """The caps that give each model about a million states."""
    return tomllib.loads((MODELS / "sizes.toml").read_text())


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a new process, so that no run inherits another's heap."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
