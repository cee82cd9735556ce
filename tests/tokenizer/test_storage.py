import shutil
import sys
from types import SimpleNamespace

import pytest
import torch
import yaml
from safetensors.torch import load_file, save_file

from katok import InputError, KATok
from tests.support import SHARED, needs_shared, small_tokenizer

VIDEO = torch.linspace(-1, 1, 3 * 8 * 16 * 16).view(1, 3, 8, 16, 16)


@pytest.fixture
def folder(tmp_path):
    small_tokenizer().save_pretrained(tmp_path / "model")
    return tmp_path / "model"


def edit_config(folder, **changes):
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes))


def test_a_saved_model_loads_the_same(folder):
    loaded, original = KATok.from_pretrained(folder), small_tokenizer()
    assert (loaded.config, loaded.fingerprint()) == (original.config, original.fingerprint())
    assert torch.equal(loaded.reconstruct(VIDEO)[0], original.reconstruct(VIDEO)[0])
    loaded.save_pretrained(folder)  # over the file that its weights came from
    assert KATok.from_pretrained(folder / "model.safetensors").fingerprint() == original.fingerprint()


def test_half_precision_keeps_the_name_and_the_float32_parts(folder):
    full, half = KATok.from_pretrained(folder), KATok.from_pretrained(folder, dtype=torch.bfloat16)
    assert half.fingerprint() == full.fingerprint()
    assert (half.encoder.blocks[0].input.weight.dtype, half.gate.logits.weight.dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(
        half.reconstruct(VIDEO, budget=99)[0], full.reconstruct(VIDEO, budget=99)[0], atol=0.3, rtol=0
    )


def test_the_fingerprint_follows_the_weights(folder):
    model = KATok.from_pretrained(folder)
    before = model.fingerprint()
    with torch.no_grad():
        model.decoder.query[0] += 1
    assert model.fingerprint() != before


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "newer katok"),
        ({"format": "katok-generator"}, "katok-generator"),
        ({"widht": 48}, "did you mean width"),
        ({"width": 96}, "does not fit"),
        ({"decoder_layers": 3}, "lacks"),
        ({"width": 10**9}, "width must be"),
        ({"encoder_layers": 10**6}, "encoder_layers must be"),
        ({"patch": [1024, 1024, 1024], "decoder_patch": [1024, 1024, 1024]}, "parameters"),
        ({"heads": "two"}, "whole number"),
    ],
    ids=str,
)
def test_a_wrong_config_is_refused_before_anything_is_allocated(folder, changes, cause):
    edit_config(folder, **changes)
    with pytest.raises(InputError, match=cause):
        KATok.from_pretrained(folder)


def test_weights_that_are_not_safetensors_are_never_unpickled(folder):
    torch.save(small_tokenizer().state_dict(), folder / "model.safetensors")
    with pytest.raises(InputError, match="safetensors"):
        KATok.from_pretrained(folder)


def test_a_hub_id_is_downloaded_and_a_missing_path_is_not(folder, monkeypatch):
    asked = []
    hub = SimpleNamespace(snapshot_download=lambda name, allow_patterns: asked.append(name) or folder)
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    assert KATok.from_pretrained("some-lab/katok").config.width == 48
    with pytest.raises(FileNotFoundError, match="tiny"):
        KATok.from_pretrained(str(folder / "absent"))
    assert asked == ["some-lab/katok"]


@needs_shared
def test_the_authors_folder_keeps_its_name_when_saved_as_ours(tmp_path):
    theirs = shutil.copytree(SHARED / "fixtures/tokenizer", tmp_path / "theirs", copy_function=shutil.copyfile)
    theirs.chmod(0o755)
    weights = {name: x.clone() for name, x in load_file(theirs / "model.safetensors").items()}
    save_file(
        weights | {"latent_processor.token_dropper.gumbel_softmax.tau": torch.ones(())}, theirs / "other.safetensors"
    )
    KATok.from_pretrained(theirs / "other.safetensors").save_pretrained(tmp_path / "ours")
    assert KATok.from_pretrained(tmp_path / "ours").fingerprint() == KATok.from_pretrained(theirs).fingerprint()
    save_file(weights | {"extra": torch.ones(1)}, theirs / "surplus.safetensors")
    with pytest.raises(InputError, match="extra"):
        KATok.from_pretrained(theirs / "surplus.safetensors")
