import hashlib
import json
import pickle

import pytest
import torch
from torch.utils.data import DataLoader

from katok import InputError, KATok, LatentDataset
from katok.data import _cache_index, _caching, cache_statistics
from katok.data._listing import list_clips
from katok.data._starts import load
from katok.video._reader import Selection, to_float
from tests.support import katok, small_tokenizer, write_clip
from tests.train.cluster import katok_on_two_ranks


@pytest.fixture
def command(tmp_path):
    small_tokenizer().save_pretrained(tmp_path / "model")
    for number in range(5):
        write_clip(tmp_path / f"data/class{number % 2}/{number}.mp4", 9 + 5 * number)
    (tmp_path / "data/class0/corrupt.mp4").write_text("no")
    options = "--size", 16, "--frames", 8, "--shard-videos", 2, "--clips-per-video", 2, "--json"
    return "cache", tmp_path / "data", "--model", tmp_path / "model", *options, "-o"


def contents(folder):
    cache = LatentDataset(folder)
    return [(tokens.values, tokens.mask, label) for tokens, label in cache], cache_statistics(cache)


def test_a_cache_holds_what_the_tokenizer_gives(command, tmp_path):
    result = katok(*command, tmp_path / "cache").json()
    assert (result["clips"], result["skipped"], result["shards"], result["classes"]) == (
        10,
        1,
        3,
        2,
    )
    clips, statistics = contents(tmp_path / "cache")
    pixels = load(list_clips(tmp_path / "data").clips[-1], Selection((16, 16), 8)).runs[0]
    tokens = KATok.from_pretrained(tmp_path / "model").encode(to_float(pixels[None]))
    torch.testing.assert_close(clips[8], (tokens.values, tokens.mask, 1))
    registers = torch.stack([values[:2] for values, _, _ in clips])
    torch.testing.assert_close(statistics["register_mean"], registers.mean(0))
    assert statistics["count_histogram"].sum(1).tolist() == [6, 4]


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_it_feeds_a_data_loader_with_workers_and_its_batches_decode(command, tmp_path, start):
    katok(*command, tmp_path / "cache").json()
    data = LatentDataset(tmp_path / "cache")
    model = KATok.from_pretrained(data.model)
    batches = list(
        DataLoader(data, 4, collate_fn=data.collate, num_workers=2, multiprocessing_context=start)
    )
    assert [len(tokens) for tokens, _ in batches] == [4, 4, 2]
    assert [data.classes[label] for _, labels in batches for label in labels] == ["class0"] * 6 + [
        "class1"
    ] * 4
    videos = torch.cat([model.decode(tokens) for tokens, _ in batches])
    torch.testing.assert_close(videos[-3], model.decode(data[-3][0])[0], atol=1e-4, rtol=0)
    with pytest.raises(IndexError):
        data[10]


@pytest.mark.parametrize(("bits", "tolerance"), [(16, 1e-4), (8, 0.01)])
def test_fewer_bits_round_the_values_and_a_generator_trains_on_them(
    command, tmp_path, bits, tolerance
):
    exact = katok(*command, tmp_path / "exact").json()
    rounded = katok(*command, tmp_path / "rounded", "--bits", bits).json()
    assert (rounded["bits"], rounded["tokens"]) == (bits, exact["tokens"])
    assert rounded["bytes"] < exact["bytes"]
    expected = contents(tmp_path / "exact")[0]
    largest = max(values.abs().max() for values, _, _ in expected)
    torch.testing.assert_close(
        contents(tmp_path / "rounded")[0], expected, atol=tolerance * largest, rtol=0
    )
    katok(*command, tmp_path / "rounded").refused("another bits")
    settings = (
        f"data.path={tmp_path / 'rounded'}",
        f"output={tmp_path / 'run'}",
        "steps=1",
        "tensorboard=false",
    )
    assert katok("train", "tiny-generator", *settings).status == 0


@pytest.mark.parametrize("bits", [32, 8])
def test_a_shard_may_hold_no_usable_clip(command, tmp_path, bits):
    assert (
        katok(*command, tmp_path / "cache", "--shard-videos", 1, "--bits", bits).json()["shards"]
        == 6
    )
    assert len(contents(tmp_path / "cache")[0]) == 10


def test_a_folder_that_is_no_cache_says_so(tmp_path):
    with pytest.raises(InputError, match="katok cache"):
        LatentDataset(tmp_path)


@pytest.mark.slow
def test_it_resumes_and_is_the_same_on_two_ranks(command, tmp_path):
    folder = tmp_path / "cache"
    katok(*command, folder).json()
    expected = contents(folder)
    untouched = (folder / "shard-000000.safetensors").stat().st_mtime_ns
    for name in ("shard-000001", "statistics"):
        (folder / f"{name}.safetensors").unlink()
    katok("info", folder).refused("unfinished")
    katok(*command, folder).json()
    assert (folder / "shard-000000.safetensors").stat().st_mtime_ns == untouched
    torch.testing.assert_close(contents(folder), expected)
    katok_on_two_ranks(*command, tmp_path / "two")
    torch.testing.assert_close(contents(tmp_path / "two"), expected)


def test_it_is_refused_with_another_tokenizer_or_other_clips(command, tmp_path):
    katok(*command, tmp_path / "cache").json()
    small_tokenizer(decoder_layers=1).save_pretrained(tmp_path / "other")
    katok(*command, tmp_path / "cache", "--model", tmp_path / "other").refused("another tokenizer")
    katok(*command, tmp_path / "cache", "--size", 24).refused("another selection")
    settings = (
        f"data.path={tmp_path / 'cache'}",
        f"tokenizer={tmp_path / 'other'}",
        f"output={tmp_path / 'run'}",
    )
    katok("train", "tiny-generator", *settings).refused("was made with")


def test_a_second_start_opens_no_shard_until_one_changes(command, tmp_path, indexes, monkeypatch):
    folder = tmp_path / "cache"
    katok(*command, folder).json()
    expected = contents(folder)
    with monkeypatch.context() as patch:
        patch.delattr(_cache_index, "safe_open")
        torch.testing.assert_close(contents(folder), expected)
        copy = pickle.loads(pickle.dumps(LatentDataset(folder)))
    assert copy.counts.tolist() == [len(values) for values, _, _ in expected[0]]
    assert copy.labels.tolist() == [label for _, _, label in expected[0]]

    moved = folder.rename(tmp_path / "moved")
    assert LatentDataset(moved).fingerprint == copy.fingerprint
    katok(*command, tmp_path / "later", "--start", 1).json()
    assert LatentDataset(tmp_path / "later").fingerprint != copy.fingerprint
    (moved / "shard-000001.safetensors").write_bytes(b"cut")
    katok("info", moved).refused("shard-000001", "damaged")


def test_the_hash_of_the_videos_is_the_one_that_stored_caches_hold():
    clips = list_clips("drawn:shapes:600")
    listing = json.dumps([(clip.name, clip.label) for clip in clips.clips])
    assert _caching._videos_hash(clips) == hashlib.sha256(listing.encode()).hexdigest()
