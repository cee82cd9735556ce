"""What the bundled models' cards claim."""

import math

import pytest
import torch
from safetensors.torch import load_file

from katok import KATok, KatokWarning, load_generator, read_video, write_video
from katok._store._bundled import BUNDLED, bundled_names
from katok.codec import plan
from katok.evaluate._codecs import round_trip
from katok.tokenizer import tokenizer_flops
from katok.tokenizer._encoder import patchify
from katok.train import load_config
from katok.video import demo_clip
from katok.video._psnr import psnr
from katok.video._reader import to_float
from katok.video._writer import to_pixels
from tests.support import SHARED, katok, needs_shared
from tests.train.runs import engine_for


@pytest.fixture(scope="module")
def tiny():
    return KATok.from_pretrained("tiny")


@pytest.fixture(scope="module", params=["tiny-v2", "tiny-v1"])
def either(request):
    return KATok.from_pretrained(request.param)


@pytest.fixture(scope="module")
def held_out():
    return [
        read_video(path, size=256, frames=16)[None]
        for path in sorted((SHARED / "clips/val").iterdir())
    ]


def score(model, videos, **options):
    """Gives the mean token count and the mean PSNR."""
    rows = []
    for video in videos:
        reconstruction, tokens = model.reconstruct(video, **options)
        rows.append([float(tokens.counts), float(psnr(reconstruction, video))])
    return torch.tensor(rows).mean(0).tolist()


def score_of_random_masks(model, videos):
    scores = []
    for video in videos:
        keep = model.encode(video).mask.flatten()[torch.randperm(512)].view(1, 2, 16, 16)
        scores.append(psnr(model.decode(model.encode(video, keep=keep)), video))
    return torch.cat(scores).mean()


@pytest.mark.parametrize("name", bundled_names())
def test_a_bundled_model_is_small_versioned_and_has_a_card(name):
    largest = 20e6 if name == "tiny-v2" else 15e6
    assert sum(path.stat().st_size for path in (BUNDLED / name).iterdir()) <= largest
    assert name.rpartition("-v")[2].isdecimal()
    assert (BUNDLED / name / "README.md").read_text().startswith(f"# {name}")


def test_the_first_versions_weights_have_not_changed():
    assert (
        KATok.from_pretrained("tiny-v1")
        .fingerprint()
        .startswith("46afe233139d522c70f22e3e34d21873")
    )


def test_version_2_has_the_shapes_of_version_1_and_at_most_twice_its_arithmetic(tiny):
    old = KATok.from_pretrained("tiny-v1").config
    for name in ("patch", "latent_channels", "registers", "passes", "overlap", "unit"):
        assert getattr(tiny.config, name) == getattr(old, name)
    assert tokenizer_flops(tiny.config, (2, 16, 16), 366) <= 2 * tokenizer_flops(
        old, (2, 16, 16), 366
    )


def test_version_2_has_the_settings_of_its_config(tiny):
    assert load_config("tiny-v2-first").model == tiny.config


def test_a_flat_clip_takes_a_handful_of_tokens(either):
    corners = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 3)
    for colour in [*corners, *(2 * torch.rand(4, 3) - 1)]:
        count, quality = score(either, [colour.view(1, 3, 1, 1, 1).expand(1, 3, 16, 256, 256)])
        assert count <= 28
        assert quality >= 40


@needs_shared
def test_version_2_meets_its_targets_on_held_out_footage(tiny, held_out):
    count, quality = score(tiny, held_out)
    assert count <= 366
    assert quality >= 27.4
    assert quality >= score_of_random_masks(tiny, held_out) + 3


@pytest.mark.slow
@needs_shared
def test_version_1_beats_pca_and_random_masks_on_held_out_footage(held_out):
    model = KATok.from_pretrained("tiny-v1")
    count, quality = score(model, held_out)
    basis = load_file(SHARED / "fixtures/pca.safetensors")["basis"][
        :, : math.ceil(count / 8)
    ]  # as many numbers
    patches = patchify(torch.cat(held_out), (8, 16, 16))
    assert count <= 400
    assert quality >= psnr(patches @ basis @ basis.T, patches).mean() + 0.5
    assert quality >= score_of_random_masks(model, held_out) + 2
    assert quality >= score(model, held_out, budget=514)[1] - 0.7
    for video in held_out:
        assert model.encode(video[:, :, :1].expand_as(video)).counts < model.encode(video).counts


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize(
    "footage", ["drawn", pytest.param("held out", marks=[pytest.mark.slow, needs_shared])]
)
def test_version_2_is_as_good_in_half_precision(tiny, footage, dtype, request, chip):
    chip("bf16", "fp16_arith")  # so that the activations are rounded too, as on a GPU
    if footage == "drawn":
        videos = [demo_clip(16, 64)[None]]
    else:
        videos = [video[..., 64:192, 64:192] for video in request.getfixturevalue("held_out")[::3]]
    count, quality = score(tiny, videos)
    half = KATok.from_pretrained("tiny", dtype=dtype)
    with torch.autocast("cpu", dtype):
        by_autocast = score(tiny, videos)
    for half_count, half_quality in (score(half, videos), by_autocast):
        assert half_count == pytest.approx(count, rel=0.03)
        assert half_quality == pytest.approx(quality, abs=0.1)
        assert half_quality != quality


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("way", ["dtype", "autocast", "to", "a copy"])
def test_version_1_computes_in_float32_whatever_it_is_asked_and_says_so(way, dtype, tmp_path):
    video = demo_clip(16, 32)[None]
    model = KATok.from_pretrained("tiny-v1")
    draws = {"gumbel": torch.zeros(1, 10, 2), "noise": torch.zeros(1, 10, 64)}
    expected = model.reconstruct(video)[0], model(video, **draws).reconstruction
    with (
        pytest.warns(KatokWarning, match="float32"),
        torch.autocast("cpu", dtype, enabled=way == "autocast"),
    ):
        if way == "dtype":
            model = KATok.from_pretrained("tiny-v1", dtype=dtype)
        elif way == "to":
            model = torch.nn.Sequential(model).to(dtype)[0]
        elif way == "a copy":
            model.save_pretrained(tmp_path)
            model = KATok.from_pretrained(tmp_path, dtype=dtype)
        found = model.reconstruct(video)[0], model(video, **draws).reconstruction
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


def test_a_run_from_version_1_stays_in_float32_too(tmp_path):
    def loss(precision):
        data = "data={path: 'drawn:shapes:2', shapes: [[16,32,32]], workers: 0}"
        settings = (
            "init=tiny-v1",
            data,
            "batch=2",
            "micro_batch=2",
            "loss={video_lpips: 0, alignment: 0}",
        )
        engine = engine_for("stage1", [*settings, f"precision={precision}", f"output={tmp_path}"])
        return engine.gradients(next(iter(engine.recipe.steps(0))).parts, 0)["loss"]

    with pytest.warns(KatokWarning, match="float32"):
        assert loss("bf16") == loss("fp32")


@pytest.mark.slow
@needs_shared
def test_twenty_plain_adamw_steps_do_version_2_no_harm(tiny, held_out):
    model = KATok.from_pretrained("tiny").train()
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5)
    for path in sorted((SHARED / "clips/train").iterdir())[:40:2]:
        video = read_video(path, size=256, frames=16)[None]
        out = model(video)
        optimizer.zero_grad()
        ((out.reconstruction - video).abs().mean() + 0.01 * out.mask.mean()).backward()
        optimizer.step()
    assert score(model, held_out)[1] > score(tiny, held_out)[1] - 0.2


@pytest.mark.slow
@needs_shared
def test_fine_tuning_gains_on_later_frames_of_the_same_footage(tiny, tmp_path):
    video = read_video(SHARED / "clips/train/dog_and_person_path.mp4", size=128, frames=96)
    write_video(video[:, :64], tmp_path / "earlier.mp4", crf=4)
    data = f"data={{path: {tmp_path / 'earlier.mp4'}, shapes: [[16,128,128]], workers: 0}}"
    assert katok("train", "fine-tune", data, "steps=30", f"output={tmp_path}/run").status == 0
    later = video[None, :, 64:].chunk(2, dim=2)
    tuned = KATok.from_pretrained(tmp_path / "run/model")
    assert score(tuned, later, budget=90)[1] > score(tiny, later, budget=90)[1] + 0.1


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["city_rooftops_pan.mp4", "dog_on_grass.mp4"])
def test_no_seam_shows_between_windows_or_tiles(either, name):
    """The error at each seam, against that of the same pixels when the clip is cut so that they lie inside a piece."""
    pixels = to_pixels(read_video(SHARED / "clips/val" / name, size=(320, 400), frames=44))
    moved_by = (7, 80, 96)
    layout = plan(either.config, *pixels.shape[1:])

    def error(clip, axis):
        squares = (round_trip(either, clip).video.clamp(-1, 1) - to_float(clip)).square()
        return squares.mean([other for other in range(4) if other != axis + 1])

    for axis, starts in enumerate((layout.window_starts(44), layout.tile_tops, layout.tile_lefts)):
        cut = pixels.narrow(axis + 1, moved_by[axis], pixels.shape[axis + 1] - moved_by[axis])
        at_seams = error(pixels, axis)
        inside = error(cut, axis)
        assert len(starts) > 1
        for start in starts[1:]:
            seam = torch.arange(
                start - 1, start + layout.overlap[axis] + 1
            )  # the shared part and its two edges
            assert at_seams[seam].mean() <= 1.2 * inside[seam - moved_by[axis]].mean()


def class_by_rule(video):
    """Red or blue by the stronger tint, and moving if the dark part's centre travels a tenth of the picture."""
    dark = (video.mean(0) < 0.1).sum(1)
    centres = (dark * torch.linspace(0, 1, video.shape[-1])).sum(1) / dark.sum(1)
    return 2 * int(video[0].mean() < video[2].mean()) + int(centres[-1] - centres[0] > 0.1)


@pytest.mark.parametrize("version", ["v2", pytest.param("v1", marks=pytest.mark.slow)])
def test_a_rule_on_the_pixels_tells_the_class_of_the_bundled_generators_samples(version):
    generator = load_generator(f"tiny-generator-{version}")
    labels = torch.arange(40) % 4
    tokenizer = KATok.from_pretrained(f"tiny-{version}")
    videos = generator.generate(labels, None, tokenizer, generator=torch.Generator().manual_seed(0))
    assert (
        torch.tensor([class_by_rule(video) for video in videos]) == labels
    ).float().mean() >= 0.8
