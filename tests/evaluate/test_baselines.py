import json

import diffusers
import pytest
import torch

from katok import InputError, read_video
from katok.evaluate import DiffusersVAE
from katok.video import psnr, to_float
from tests.evaluate.conftest import NAMES
from tests.evaluate.vaes import VAES, save_vae
from tests.support import katok

CPU = torch.device("cpu")


def random_pixels(frames=12):
    return torch.randint(256, (3, frames, 32, 32), dtype=torch.uint8)


@pytest.mark.parametrize("name", ["ltx-0.9.0", "ltx-0.9.1"])
def test_a_diffusers_vae_is_scored_as_a_baseline(clips, tmp_path, name):
    vae = save_vae(name, tmp_path / "vae")
    options = "--baseline", tmp_path, "--size", 64, "--json"
    result = katok("eval", "reconstruction", clips / NAMES[0], *options).json()

    video = read_video(clips / NAMES[0])[None]
    latents = vae.encode(torch.cat([video, video[:, :, -1:]], dim=2)).latent_dist.mode()
    torch.manual_seed(0)
    decoded = vae.decode(latents, torch.zeros(1) if name == "ltx-0.9.1" else None).sample
    assert (result["tokens"], result["channels"]) == (3 * 2 * 2, 8)
    assert result["padded_to"] == "17x64x64"
    assert result["psnr"] == pytest.approx(float(psnr(decoded[:, :, :16], video)), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", VAES)
def test_every_video_vae_gives_its_tokens_and_the_clip(tmp_path, name):
    save_vae(name, tmp_path)
    pixels = random_pixels()
    coded = DiffusersVAE(str(tmp_path), CPU, torch.float32)(pixels)
    assert (coded.tokens, coded.video.shape) == (VAES[name][2], pixels.shape)
    assert coded.video.isfinite().all()


@pytest.mark.parametrize("name", ["ltx-0.9.5", "cosmos"])
def test_bfloat16_gives_nearly_the_same_video(tmp_path, name):
    save_vae(name, tmp_path)
    pixels = random_pixels(2)
    exact = DiffusersVAE(str(tmp_path), CPU, torch.float32)(pixels).video
    half = DiffusersVAE(str(tmp_path), CPU, torch.bfloat16)(pixels).video
    assert 0 < (half - exact).norm() < 0.2 * exact.norm()


def test_vidtok_gets_the_lead_in_that_its_own_forward_pass_gives(tmp_path):
    vae = save_vae("vidtok", tmp_path)
    pixels = random_pixels(6)
    expected = vae(to_float(pixels)[None], sample_posterior=False).sample[0]
    coded = DiffusersVAE(str(tmp_path), CPU, torch.float32)(pixels)
    torch.testing.assert_close(coded.video, expected)


def test_minimax_gets_pixels_on_imagenets_scale(tmp_path):
    vae = save_vae("minimax", tmp_path)
    pixels = random_pixels(22)
    mean = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1, 1)
    std = torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1, 1)
    expected = vae((pixels[None] / 255 - mean) / std).sample[0] * std + mean
    coded = DiffusersVAE(str(tmp_path), CPU, torch.float32)(pixels)
    torch.testing.assert_close(coded.video, 2 * expected - 1, atol=1e-4, rtol=1e-4)


def test_a_vae_that_gives_other_frames_than_it_took_is_not_scored(tmp_path):
    save_vae("ltx-0.9.0", tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"temporal_compression_ratio": 4}))
    with pytest.raises(InputError, match=r"gave \(9, 32, 32\) for a clip of \(13, 32, 32\)"):
        DiffusersVAE(str(tmp_path), CPU, torch.float32)(random_pixels())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("AutoencoderKL", "not of video"),
        ("AutoencoderKLTemporalDecoder", "not of video"),
        ("AutoencoderKLQwenImage", "not of video"),
        ("UNet2DModel", "not a VAE"),
        ("AutoencoderOfTheFuture", f"diffusers {diffusers.__version__} lacks"),
        (None, "not a model of diffusers"),
    ],
)
def test_what_is_no_video_vae_is_refused_in_one_line(clips, tmp_path, name, words):
    (tmp_path / "config.json").write_text(json.dumps({"_class_name": name}))
    katok("eval", "reconstruction", clips, "--baseline", tmp_path).refused(words, name or "")
