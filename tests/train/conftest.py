import functools

import pytest

from katok.train import _metrics
from tests.support import katok, small_tokenizer

_matmul_rate = functools.cache(_metrics.matmul_rate)


@pytest.fixture(autouse=True)
def measured_once(monkeypatch):
    """Every run times a large matmul at its start, which takes longer than a test's steps."""
    monkeypatch.setattr(_metrics, "matmul_rate", _matmul_rate)


@pytest.fixture(scope="session")
def latents(tmp_path_factory):
    """A folder with a small tokenizer, `model`, and its `cache` of drawn clips."""
    folder = tmp_path_factory.mktemp("latents")
    small_tokenizer().save_pretrained(folder / "model")
    katok(
        "cache",
        "drawn:shapes:12",
        "--model",
        folder / "model",
        "--size",
        32,
        "--frames",
        8,
        "-o",
        folder / "cache",
        "--json",
    ).json()
    return folder
