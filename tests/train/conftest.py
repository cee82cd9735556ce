import pytest

from tests.support import katok, small_tokenizer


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
