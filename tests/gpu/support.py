import pytest

from tests.support import katok, small_tokenizer


def assert_near(found, expected, tolerance):
    """Within `tolerance` of the expected tensor's length."""
    found, expected = (x.detach().cpu().double() for x in (found, expected))
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * expected.norm()


def cached_latents(folder):
    """Encodes drawn clips on the device, and gives the cache."""
    small_tokenizer().save_pretrained(folder / "tokenizer")
    clips = ("drawn:shapes:8", "--size", 32, "--frames", 8, "--model", folder / "tokenizer")
    katok("cache", *clips, "-o", folder / "cache", "--json").json()
    return folder / "cache"


def in_each_precision(names, float32, bfloat16):
    """Runs a test with each precision's values for `names`. The pretend GPU is slow, and takes only bfloat16's."""
    cases = [
        pytest.param("real", *float32, marks=pytest.mark.gpu, id="real-float32"),
        pytest.param("real", *bfloat16, marks=pytest.mark.gpu, id="real-bfloat16"),
        pytest.param("pretend", *bfloat16, marks=pytest.mark.slow, id="pretend-bfloat16"),
    ]
    return pytest.mark.parametrize(("gpu", *names), cases, indirect=["gpu"])
