"""What users stored with an earlier release opens, whole."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from katok import decode_video, open_tokens
from tests.stored.make import outputs, resumed
from tests.support import katok


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v[0-9]*")), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    folder = shutil.copytree(request.param, tmp_path / "stored")
    monkeypatch.chdir(folder)
    return folder


def test_tokens_models_caches_configs_and_checkpoints_give_what_they_gave(stored):
    found = outputs()
    torch.testing.assert_close(
        found | resumed(), load_file(stored / "expected.safetensors"), atol=2e-3, rtol=1e-3
    )


def test_a_token_file_finds_its_bundled_model_by_itself(stored):
    assert katok("decode", "tokens.katok", "-o", "out.mp4", "--json").json()["model"] == "tiny-v1"


def test_a_token_file_with_a_smaller_last_tile_gives_what_it_gave():
    """The sample in `v3` has tiles of one size, so this one lies beside it."""
    folder = Path(__file__).with_name("tokens-v3")
    with open_tokens(folder / "tokens.katok") as file:
        assert [piece.tokens.mask.shape[3] for piece in file] == [10, 9, 10, 9]
    found = decode_video(folder / "tokens.katok")[:, ::3, ::3, ::7]
    expected = load_file(folder / "expected.safetensors")["tokens"]
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("record", "command"),
    [
        ("cache/cache.json", "info cache"),
        ("tokenizer-run/checkpoints/step-00000002/run.json", "train tokenizer-run/training.yaml"),
    ],
)
def test_a_record_from_a_newer_release_says_so(stored, record, command):
    (stored / record).write_text(
        json.dumps(json.loads((stored / record).read_text()) | {"version": 99})
    )
    katok(*command.split()).refused("newer katok")
