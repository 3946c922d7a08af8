"""Past a stated limit the refusal comes within a cap on memory and processor time."""

import pytest
from support.commands import python

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
from sparsenet.cli import main
main()
"""
QUEUE = 'kind = "jackson"\n[queues.a]\nservice = 2\narrival = '
CASES = {
    "power": (QUEUE + '"9 ** 9 ** 9"', [], "is past 1.8e308"),
    "brackets": (QUEUE + "[" * 100_000, [], "nested too deeply"),
    "dots": ("a" + ".a" * 1_000_000 + " = 1", [], "nested too deeply"),
    "size": ("#" * (17 << 20), [], "16 MiB"),
    "expression": (QUEUE + '"' + "1+" * 100_000 + '1"', [], "200,000 characters"),
    "terms": (QUEUE + '"' + "1+" * 10_000 + '1"', [], "each thousand in parentheses"),
    "order": (QUEUE + "1", ["--order", "1000"], "from 1 to 40"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_quick_refusal(tmp_path, case):
    text, words, cause = CASES[case]
    (tmp_path / "m.toml").write_text(text)
    done = python("-c", CAPPED, "moments", tmp_path / "m.toml", *words, OPENBLAS_NUM_THREADS="1")
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr[-300:]


def test_too_many_states():
    words = ["solve", "examples/bench/mesh.toml", "--max-queue", "100000"]
    done = python("-c", CAPPED, *words, OPENBLAS_NUM_THREADS="1")
    assert (done.returncode, "states that fit in memory" in done.stderr) == (3, True), done.stderr
