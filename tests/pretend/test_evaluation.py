"""Evaluation runs on a GPU with no device mix-up, and gives what it gives on a CPU."""

import pytest

from tests.evaluate import conftest
from tests.evaluate.vaes import save_vae
from tests.support import GRID, katok, small_tokenizer
from tests.train.runs import generator_settings

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", ["fp32", "bf16"])]

scripted = conftest.scripted  # a fixture

CLIPS = ("drawn:shapes:2", "--size", 32, "--frames", 10)


def on_both_devices(ledger, *command):
    """Gives the results of the device and of the CPU."""
    ledger.clear()
    on_cpu = katok(*command, "--device", "cpu", "--json").json()
    assert not ledger.launches
    on_device = katok(*command, "--json").json()
    assert ledger.launches
    return on_device, on_cpu


def test_every_metric_of_a_tokenizer(pretend_gpu, scripted, frozen_networks, dtype, tmp_path):
    small_tokenizer().save_pretrained(tmp_path)
    features = "--i3d", scripted / "i3d.pt", "--inception", scripted / "inception.pt"
    options = "--model", tmp_path, "--dtype", dtype, "--lpips", frozen_networks.alex, *features
    found, expected = on_both_devices(pretend_gpu, "eval", "reconstruction", *CLIPS, *options)
    assert found["backend"] == "triton"
    for name in ("tokens", "psnr", "ssim", "lpips", "rfvd", "rfid"):
        assert found[name] == pytest.approx(expected[name], rel=0.05)


def test_a_baseline(pretend_gpu, dtype, tmp_path):
    save_vae("ltx-0.9.1", tmp_path)
    options = "--baseline", tmp_path, "--dtype", dtype, "--resize", "authors"
    found, expected = on_both_devices(pretend_gpu, "eval", "reconstruction", *CLIPS, *options)
    assert found["psnr"] == pytest.approx(expected["psnr"], abs=0.05)


def test_the_report(pretend_gpu, dtype, tmp_path):
    small_tokenizer().save_pretrained(tmp_path / "paper")
    small_tokenizer(**GRID).save_pretrained(tmp_path / "grid")
    models = sorted([tmp_path / "paper", tmp_path / "grid"], reverse=dtype == "bf16")
    options = "--model", *models, "--dtype", dtype, "--curve-clips", 1, "-o", tmp_path / "report"
    result = katok("analyze", "drawn:shapes:2", "--size", 16, "--frames", 8, *options, "--json")
    assert len(result.json()["models"]) == 2
    assert pretend_gpu.launches["attention_forward"]
    assert (tmp_path / "report/report.html").read_text().count("<img") == 4 + 2


def test_every_score_of_a_generator(pretend_gpu, scripted, dtype, tmp_path):
    small_tokenizer().save_pretrained(tmp_path / "tokenizer")
    data = "drawn:shapes:4", f"tokenizer={tmp_path / 'tokenizer'}", "data.shapes=[[12,16,16]]"
    settings = generator_settings(tmp_path / "run", *data, "statistics_clips=4", "steps=1")
    assert katok("train", "ucf101-cascaded", *settings).status == 0

    models = "--generator", tmp_path / "run/model", "--i3d", scripted / "i3d.pt"
    sampling = "--samples", 2, "--solver", "euler", "--steps", 1, "--dtype", dtype
    analyses = "--mask-fvd", "--flips", 0.1, "--checkpoints", tmp_path / "run"
    options = *models, *sampling, *analyses, "--feature-cache", tmp_path / "features", "--json"
    result = katok("eval", "generation", "drawn:shapes:4", *options).json()
    assert pretend_gpu.launches["attention_forward"]
    assert result["checkpoints"][0]["gfvd"] == pytest.approx(result["gfvd"])
    assert (len(result["mask_fvd"]), len(result["flips"])) == (4, 1)
