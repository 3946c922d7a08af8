"""What the tests share: slow and obvious references, random models, and ways to run commands."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
SHARED = ROOT.parent / "shared"  # other people's files; the tests that read them skip without it
