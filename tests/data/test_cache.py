import pytest
import torch

from katok import KATok
from katok.data._cache import Cache
from katok.data._listing import list_clips
from katok.data._starts import load
from katok.video._reader import Selection, to_float
from tests.support import katok, small_tokenizer, torchrun, write_clip


@pytest.fixture
def command(tmp_path):
    small_tokenizer().save_pretrained(tmp_path / "model")
    for number in range(5):
        write_clip(tmp_path / f"data/class{number % 2}/{number}.mp4", 9 + 5 * number)
    (tmp_path / "data/class0/corrupt.mp4").write_text("no")
    options = "--size", 16, "--frames", 8, "--shard-videos", 2, "--clips-per-video", 2, "--json"
    return "cache", tmp_path / "data", "--model", tmp_path / "model", *options, "-o"


def contents(folder):
    cache = Cache(folder)
    return [tuple(clip) for clip in cache], cache.statistics()


def test_a_cache_holds_what_the_tokenizer_gives(command, tmp_path):
    result = katok(*command, tmp_path / "cache").json()
    assert (result["clips"], result["skipped"], result["shards"], result["classes"]) == (10, 1, 3, 2)
    cache, last = Cache(tmp_path / "cache"), list_clips(tmp_path / "data").clips[-1]
    tokens = KATok.from_pretrained(tmp_path / "model").encode(
        to_float(load(last, Selection((16, 16), 8)).runs[0][None])
    )
    torch.testing.assert_close(tuple(cache[8]), (tokens.values, tokens.mask.flatten(), 1))
    registers = torch.stack([clip.values[:2] for clip in cache])
    torch.testing.assert_close(cache.statistics()["register_mean"], registers.mean(0))
    assert cache.statistics()["count_histogram"].sum(1).tolist() == [6, 4]


def test_it_resumes_and_is_the_same_on_two_ranks(command, tmp_path):
    folder = tmp_path / "cache"
    katok(*command, folder).json()
    expected, untouched = contents(folder), (folder / "shard-000000.safetensors").stat().st_mtime_ns
    for name in ("shard-000001", "statistics"):
        (folder / f"{name}.safetensors").unlink()
    katok("info", folder).refused("unfinished")
    katok(*command, folder).json()
    assert (folder / "shard-000000.safetensors").stat().st_mtime_ns == untouched
    torch.testing.assert_close(contents(folder), expected)
    torchrun(2, "katok", *command, tmp_path / "two")
    torch.testing.assert_close(contents(tmp_path / "two"), expected)


def test_it_is_refused_with_another_tokenizer_or_other_clips(command, tmp_path):
    katok(*command, tmp_path / "cache").json()
    small_tokenizer(decoder_layers=1).save_pretrained(tmp_path / "other")
    katok(*command, tmp_path / "cache", "--model", tmp_path / "other").refused("another tokenizer")
    katok(*command, tmp_path / "cache", "--size", 24).refused("another selection")
    settings = f"data.path={tmp_path / 'cache'}", f"tokenizer={tmp_path / 'other'}", f"output={tmp_path / 'run'}"
    katok("train", "tiny-generator", *settings).refused("was made with")
