import json

import pytest
from PIL import Image

from tests.evaluate.conftest import NAMES
from tests.support import katok, small_tokenizer
from tests.train.cluster import katok_on_two_ranks


def test_each_clip_is_scored_as_reconstruct_does_and_bad_ones_are_listed(clips, tmp_path):
    outcome = katok("eval", "reconstruction", clips, "--size", 64, "-o", tmp_path / "result.json")
    result = json.loads((tmp_path / "result.json").read_text())
    assert [row["clip"] for row in result["per_clip"]] == sorted(NAMES)
    assert [row["clip"] for row in result["skipped"]] == ["corrupt.mp4", "short.mp4"]
    assert all(name in outcome.out for name in (*NAMES, "corrupt.mp4", "ssim"))
    alone = [
        katok(
            "reconstruct", clips / name, "-o", tmp_path / "a.mp4", "--frames", 16, "--json"
        ).json()
        for name in NAMES
    ]
    assert result["clips"] == 3
    for key in ("psnr", "tokens"):
        assert result[key] == pytest.approx(sum(row[key] for row in alone) / 3)


@pytest.mark.slow
def test_two_ranks_give_one_processs_metrics_on_an_odd_count(clips, scripted, frozen_networks):
    networks = (
        "--lpips",
        frozen_networks.alex,
        "--i3d",
        scripted / "i3d.pt",
        "--inception",
        scripted / "inception.pt",
    )
    command = "eval", "reconstruction", clips, "--size", 64, "--tokens", 20, *networks, "--json"
    outcome = katok(*command)
    shared = katok_on_two_ranks(*command).json()
    assert "rfvd is from too few samples" in outcome.err
    assert shared["skipped"] == outcome.json()["skipped"]
    for key in ("clips", "tokens", "psnr", "ssim", "lpips", "rfvd", "rfid"):
        assert 0 < shared[key] == pytest.approx(outcome.json()[key], rel=1e-4)


def test_an_image_model_takes_each_image_as_a_clip(scripted, tmp_path):
    small_tokenizer(patch=(1, 8, 8), decoder_patch=(1, 8, 8)).save_pretrained(tmp_path / "model")
    (tmp_path / "images").mkdir()
    for number in range(5):
        Image.effect_noise((40, 50), 20 * number).save(tmp_path / f"images/{number}.JPEG")
    options = (
        "--model",
        tmp_path / "model",
        "--size",
        32,
        "--inception",
        scripted / "inception.pt",
        "--json",
    )
    result = katok("eval", "reconstruction", tmp_path / "images", *options).json()
    assert (result["clips"], result["frames"], result["max_tokens"]) == (5, 1, 18)
    assert result["rfid"] > 0


@pytest.mark.parametrize(
    ("metric", "option"),
    [("lpips", "--lpips"), ("fvd", "--i3d"), ("rfid", "--inception"), ("fdv", "unknown")],
)
def test_missing_weights_are_explained_before_any_work(clips, metric, option):
    outcome = katok("eval", "reconstruction", clips, "--metrics", metric)
    outcome.refused(option)
    assert "skipped" not in outcome.err


def test_a_file_that_is_not_the_network_is_refused(clips, scripted, frozen_networks):
    for path in (frozen_networks.alex, scripted / "inception.pt"):
        katok("eval", "reconstruction", clips, "--i3d", path).refused("is not StyleGAN-V's")


def test_fvd_asks_for_ten_frames(clips, scripted):
    command = "eval", "reconstruction", clips / NAMES[0], "--i3d", scripted / "i3d.pt", "--size", 16
    katok(*command, "--frames", 9).refused("at least 10 frames")
    assert katok(*command, "--frames", 10).status == 0
