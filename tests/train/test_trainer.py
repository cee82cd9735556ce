"""Whole runs: what they write, and what they refuse."""

import os
import pickle

import pytest
import torch
from safetensors.torch import load_file

from katok import KATok
from katok.train import _checkpoints, _device
from tests.support import katok, write_clip
from tests.train.runs import (
    assert_same_model,
    log,
    tokenizer_settings,
    train,
)


def test_a_run_logs_validates_exports_and_starts_the_next_stage(frozen_networks, tmp_path):
    for name in ("a", "b"):
        write_clip(tmp_path / f"data/{name}.mp4")
    (tmp_path / "data/corrupt.mp4").write_text("no")
    data = f"data.path={tmp_path / 'data'}", f"data.validation={tmp_path / 'data'}", "batch=3"
    first = train(
        "stage1",
        *tokenizer_settings(
            tmp_path / "one", frozen_networks, *data, "steps=2", "tensorboard=true"
        ),
    )
    assert first.err.count("skipped a clip") == 1
    untrained, trained, validated = log(tmp_path / "one")
    assert untrained.keys() == validated.keys()
    assert untrained["step"] == 0
    assert untrained["validation/psnr"] < validated["validation/psnr"]
    assert "training on cpu, with 1 rank(s), in fp32" in first.err
    assert trained.keys() >= {
        "l1",
        "video_lpips",
        "sparsity",
        "kl",
        "alignment",
        "tokens",
        "clips_per_second",
        "flop_utilisation",
    }
    assert trained["skipped_clips"] >= 2
    scored = katok(
        "eval",
        "reconstruction",
        tmp_path / "data",
        "--model",
        tmp_path / "one/model",
        "--size",
        32,
        "--frames",
        8,
        "--json",
    ).json()
    assert validated["validation/psnr"] == pytest.approx(scored["psnr"])
    assert (tmp_path / "one/pictures/step-00000002.png").exists()
    assert any(
        b"validation/psnr" in path.read_bytes() for path in (tmp_path / "one/tensorboard").iterdir()
    )

    unsized = [
        item
        for item in tokenizer_settings(tmp_path / "two", frozen_networks, *data)
        if not item.startswith("model=")
    ]
    train("stage2", *unsized, f"init={tmp_path / 'one/model'}", "steps=1", "optimizer.lr=0")
    assert_same_model(tmp_path / "one", tmp_path / "two")
    torch.testing.assert_close(
        *(load_file(tmp_path / f"{run}/model/aligner.safetensors") for run in ("one", "two"))
    )


def test_a_missing_network_stops_the_run_before_it_writes_anything(tmp_path):
    katok(
        "train",
        "stage1",
        *tokenizer_settings(tmp_path / "run", None, "loss.alignment=1", "pretrained.vjepa2=null"),
    ).refused("V-JEPA 2", "pretrained.vjepa2")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("sign", ["a device file", "nvidia-smi"])
def test_a_gpu_that_cannot_be_used_is_not_replaced_by_the_cpu_unasked(sign, tmp_path, monkeypatch):
    def too_old():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "init", too_old)
    monkeypatch.setattr(_device, "_DEVICE_FILES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if sign == "a device file":
        (tmp_path / "nvidia0").touch()
    else:
        (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA H200'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    settings = "stage1", *tokenizer_settings(tmp_path / "run", None, "steps=1", "batch=1")
    katok("train", *settings, "device=null").refused("driver", "device=cpu")
    assert not (tmp_path / "run").exists()
    assert "training on cpu" in train(*settings).err
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    train(*settings, "device=null")


def test_a_checkpoint_of_another_run_or_with_a_foreign_pickle_is_refused(tmp_path):
    settings = "stage1", *tokenizer_settings(tmp_path, None, "steps=1")
    train(*settings)
    katok("train", *settings, "seed=1").refused("another seed")
    katok("train", *settings, "model.heads=1").refused("another model.heads")
    (_checkpoints.complete(tmp_path)[0] / ".metadata").write_bytes(pickle.dumps(os.getpid))
    katok("train", *settings).refused("getpid")


def test_the_codec_start_reconstructs_and_drops_before_any_training(tmp_path):
    settings = (
        "data={path: 'drawn:shapes:16', shapes: [[16,64,64]], preload: 0, workers: 0}",
        "codec_start.clips=32",
    )
    train(
        "tiny",
        *settings,
        "steps=1",
        "batch=1",
        "optimizer.lr=0",
        "tensorboard=false",
        f"output={tmp_path}",
    )
    scores = katok(
        "eval",
        "reconstruction",
        "drawn:shapes:4",
        "--model",
        tmp_path / "model",
        "--size",
        64,
        "--json",
    ).json()
    still, moving = scores["per_clip"][:2]
    assert still["psnr"] > 35
    assert still["tokens"] <= 18 < moving["tokens"]
    assert (
        KATok.from_pretrained(tmp_path / "model").encode(torch.full((1, 3, 16, 64, 64), 0.4)).counts
        == 2
    )
