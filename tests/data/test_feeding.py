"""What a generator's training is fed, from a cache and straight from video."""

import pickle
import resource

import pytest
import torch

from katok._base import Ranks
from katok.train import load_config
from katok.train.generator._data import open_latents
from tests.support import katok, small_tokenizer

CLIPS = "drawn:shapes:32"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeding")
    small_tokenizer().save_pretrained(folder / "model")
    options = "--model", folder / "model", "--size", 16, "--frames", 8, "--json"
    katok("cache", CLIPS, *options, "-o", folder / "cache").json()
    return folder


def shares(folder, data, *settings):
    settings = f"data.path={data}", f"tokenizer={folder / 'model'}", "steps=2", *settings
    config = load_config("tiny-generator", ["data.shapes=[[8, 16, 16]]", *settings])
    return [part for part, _ in open_latents(config, Ranks(torch.device("cpu"))).shares(0)]


def test_a_batch_of_256_comes_from_a_cache_under_the_usual_limit_of_open_files(folder):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        parts = shares(folder, folder / "cache", "batch=256", "data.workers=2")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [len(part.tokens) for part in parts] == [256, 256]


def test_what_the_ranks_exchange_from_video_is_no_larger_than_its_tokens(folder, monkeypatch):
    sent = []
    monkeypatch.setattr(Ranks, "gather", lambda _, value: sent.append(value) or [value])
    shares(folder, CLIPS, "batch=32", "steps=1", "data.workers=0")
    (part,) = sent
    assert len(pickle.dumps(part)) < part.tokens.values.nbytes + 4000


@pytest.mark.parametrize("cached", [True, False])
def test_each_stream_has_its_own_batches(folder, cached):
    data = folder / "cache" if cached else CLIPS
    first, again, other = (
        shares(folder, data, "batch=8", "steps=1", "data.workers=0", f"stream={stream}")[0]
        for stream in (0, 0, 1)
    )
    assert torch.equal(first.tokens.values, again.tokens.values)
    assert first.labels.tolist() != other.labels.tolist()
