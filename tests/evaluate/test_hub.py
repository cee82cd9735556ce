"""Downloads, through the real clients, from a server on the loopback interface."""

import json
import os
import sys

import pytest
import torchvision
from huggingface_hub import constants

from katok import InputError, KATok, load_generator, open_tokens
from katok._store import bundled, find_weights, hub_commits
from katok.cli._results import only_the_result, report
from katok.losses import LPIPS, Teacher
from tests.evaluate.conftest import NAMES
from tests.evaluate.hub import contents, serving
from tests.evaluate.vaes import save_vae
from tests.support import katok, small_tokenizer


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with serving(monkeypatch, tmp_path / "hub") as served:
        yield served


def push_tokenizer(hub, folder, channels, branch="main"):
    small_tokenizer(latent_channels=channels).save_pretrained(folder)
    return hub.push("lab/model", contents(folder) | {"other/big.safetensors": b"0"}, branch)


def test_a_revision_chooses_the_model_and_the_name_keeps_its_commit(hub, tmp_path):
    first = push_tokenizer(hub, tmp_path / "model", 4)
    proposed = push_tokenizer(hub, tmp_path / "model", 6, "refs/pr/1")
    latest = push_tokenizer(hub, tmp_path / "model", 8)
    for suffix, channels, commit in (
        ("", 8, latest),
        ("@refs/pr/1", 6, proposed),
        (f"@{first}", 4, first),
    ):
        model = KATok.from_pretrained(f"lab/model{suffix}")
        assert (model.config.latent_channels, model.name) == (channels, f"lab/model@{commit}")
    assert set(hub.fetched) == {"config.yaml", "model.safetensors"}
    with pytest.raises(InputError, match="lab/model@absent"):
        KATok.from_pretrained("lab/model@absent")


def test_a_token_file_names_the_commit_that_decodes_it(hub, clips, tmp_path):
    commit = push_tokenizer(hub, tmp_path / "model", 4)
    options = "--model", "lab/model", "--size", 16, "--frames", 4, "--json"
    result = katok("encode", clips / NAMES[0], "-o", tmp_path / "a.katok", *options).json()
    assert result["revisions"] == {"lab/model": commit}

    push_tokenizer(hub, tmp_path / "model", 8)
    with open_tokens(tmp_path / "a.katok") as file:
        name = file.model
    decode = "decode", tmp_path / "a.katok", "-o", tmp_path / "a.mp4", "--model"
    assert katok(*decode, "lab/model").status == 1
    assert katok(*decode, name).status == 0


def test_generators_and_frozen_networks_take_revisions(hub, frozen_networks):
    commits = {
        "lab/generator@v1": hub.push("lab/generator", bundled("tiny-generator"), "v1"),
        "lab/teacher@v1": hub.push("lab/teacher", frozen_networks.vjepa2, "v1"),
        "lab/alex@v1": hub.push("lab/alex", {"a.pth": frozen_networks.alex.read_bytes()}, "v1"),
    }
    load_generator("lab/generator@v1")
    Teacher("lab/teacher@v1", "the.setting")
    LPIPS("lab/alex@v1", "the.setting")
    assert hub_commits() == commits


def test_first_downloads_leave_one_object_that_names_their_commits(
    hub, clips, scripted, frozen_networks, tmp_path, monkeypatch
):
    save_vae("ltx-0.9.0", tmp_path / "vae")
    unwanted = {
        "whole.safetensors": b"0",
        "transformer/diffusion_pytorch_model.safetensors": b"0",
        "vae/diffusion_pytorch_model.fp16.safetensors": b"0",
    }
    commits = {
        "lab/pipeline@v2": hub.push(
            "lab/pipeline", contents(tmp_path / "vae", "vae/") | unwanted, "v2"
        ),
        "lab/features@v3": hub.push("lab/features", scripted, "v3"),
    }
    hub.push("lab/vision", {"alex.pth": frozen_networks.alex.read_bytes()})
    alexnet = torchvision.models.AlexNet_Weights.IMAGENET1K_V1.value
    monkeypatch.setattr(alexnet, "url", f"{hub.url}/lab/vision/resolve/main/alex.pth")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setenv("HF_HUB_OFFLINE", "0")

    networks = "--lpips", "torchvision", "--i3d", "lab/features@v3:i3d.pt"
    options = "--baseline", "lab/pipeline@v2", *networks, "--size", 32, "--json"
    outcome = katok("eval", "reconstruction", clips / NAMES[0], *options)
    assert outcome.json()["revisions"] == commits
    assert "Downloading" in outcome.err
    wanted = ["alex.pth", "i3d.pt", "vae/config.json", "vae/diffusion_pytorch_model.safetensors"]
    assert sorted(hub.fetched) == wanted

    # What has been fetched serves offline.
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    again = katok("eval", "reconstruction", clips / NAMES[0], *options).json()
    assert (again["psnr"], again["revisions"]) == (outcome.json()["psnr"], commits)


@pytest.mark.parametrize(
    ("configs", "words"),
    [
        ({}, "has no config.json"),
        ({"config.json": {"model_type": "llama"}}, "not a model of diffusers"),
        ({"config.json": {"_class_name": "UNet2DModel"}}, "not a VAE"),
        ({"vae/config.json": {"_class_name": "AutoencoderKL"}}, "not of video"),
    ],
)
def test_no_weights_are_fetched_from_a_repository_with_no_video_vae(hub, configs, words):
    names = ("model", "diffusion_pytorch_model", "vae/diffusion_pytorch_model")
    files = {f"{name}.safetensors": b"0" for name in names}
    hub.push("lab/other", files | {name: json.dumps(x).encode() for name, x in configs.items()})
    outcome = katok("eval", "reconstruction", "drawn:shapes:1", "--baseline", "lab/other")
    assert outcome.status == 1
    assert words in outcome.err.splitlines()[-1]
    assert hub.fetched == list(configs)


def test_nor_from_one_that_holds_another_network_or_several(hub):
    files = {"config.json": b'{"model_type": "llama"}', "model.safetensors": b"0", "b.pt": b"0"}
    hub.push("lab/other", files)
    with pytest.raises(InputError, match="llama, not V-JEPA 2"):
        Teacher("lab/other", "the.setting")
    with pytest.raises(InputError, match="has 2 weight files"):
        find_weights("lab/other", "I3D", "how")
    with pytest.raises(InputError, match=r"has no file c\.pt"):
        find_weights("lab/other:c.pt", "I3D", "how")
    assert hub.fetched == ["config.json"]


def test_with_json_what_a_library_prints_goes_to_standard_error(monkeypatch):
    load = KATok.from_pretrained
    monkeypatch.setattr(KATok, "from_pretrained", lambda name: print("noise") or load(name))
    outcome = katok("info", "tiny", "--json")
    assert outcome.json()
    assert "noise" in outcome.err


def test_so_does_what_a_c_library_writes_to_the_descriptor(capfd, monkeypatch):
    monkeypatch.setattr(sys, "stdout", sys.__stdout__)
    with only_the_result():
        os.write(1, b"noise")
        report({"clips": 1}, as_json=True)
    os.write(1, b"after")
    assert capfd.readouterr() == ('{"clips": 1}\nafter', "noise")
