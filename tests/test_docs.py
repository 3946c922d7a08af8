"""The manual's snippets run, and its links lead somewhere."""

import re
import tomllib

import pytest
from support import EXAMPLES, ROOT

import sparsenet as sn

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, {})
    for snippet in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        assert sn.validate(sn.from_dict(tomllib.loads(snippet))).holds
