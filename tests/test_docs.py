"""The manual's code runs, and its links lead somewhere."""

import re

import pytest

from tests.support import ROOT, write_clip

PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "katok/pretrained").glob("*/README.md")),
]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_its_python_runs_and_gives_finite_tensors(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_clip("in.mp4", 16, 64)
    names = {}
    for block in python_blocks(page):
        exec(block, names)
    tensors = [value for value in names.values() if type(value).__name__ == "Tensor"]
    assert tensors
    assert all(tensor.isfinite().all() for tensor in tensors)


def test_every_link_within_the_project_exists():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert len(links) > 20
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
