"""The commands run on a GPU with no device mix-up, and give what they give on a CPU."""

import pytest
import torch

import katok as library
from tests.support import GRID, katok, small_tokenizer, write_clip
from tests.train.runs import generator_settings


@pytest.mark.parametrize(
    ("changes", "dtype"),
    [({}, "bf16"), ({"latent_positions": True}, "fp32"), (GRID, "bf16")],
    ids=["paper", "placed", "grid"],
)
def test_the_codec_commands_run_on_the_device(pretend_gpu, changes, dtype, tmp_path):
    model = tmp_path / "model"
    small_tokenizer(**changes).save_pretrained(model)
    clip = write_clip(tmp_path / "clip.mp4", frames=11, size=32)
    options = ("--model", model, "--dtype", dtype, "--json")
    on_cpu = katok(
        "reconstruct", clip, "-o", tmp_path / "a.mp4", "--device", "cpu", *options
    ).json()
    assert not pretend_gpu.launches
    found = katok("reconstruct", clip, "-o", tmp_path / "b.mp4", *options).json()
    assert found["backend"] == "triton"
    assert pretend_gpu.launches["attention_forward"]
    assert found["psnr"] == pytest.approx(on_cpu["psnr"], abs=0.05)

    for more in ((), ("--tokens", 9, "--bits", 8)):
        tokens = tmp_path / f"{len(more)}.katok"
        encoded = katok("encode", clip, "-o", tokens, *more, *options).json()
        decoded = katok("decode", tokens, "-o", tokens.with_suffix(".mp4"), *options).json()
        assert encoded["tokens"] == decoded["tokens"]
        assert katok("info", tokens).status == 0


@pytest.mark.slow
def test_the_demo_and_the_bundled_generator_run_on_the_device(pretend_gpu, tmp_path):
    clip = write_clip(tmp_path / "clip.mp4", frames=16, size=64)
    assert katok("demo", clip, "-o", tmp_path / "demo").status == 0
    name = library.load_generator("tiny-generator").config.class_names[0]
    options = ("--solver", "euler", "--steps", 4, "--dtype", "bf16", "--json")
    assert (
        katok("sample", "--class", name, "-o", tmp_path / "out", *options).json()["backend"]
        == "triton"
    )
    assert pretend_gpu.launches["graph"]


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["naive", "joint", "cascaded"])
def test_a_generator_is_cached_for_trained_resumed_and_sampled_on_the_device(
    pretend_gpu, variant, tmp_path
):
    small_tokenizer().save_pretrained(tmp_path / "model")
    clips = ("drawn:shapes:8", "--size", 32, "--frames", 8, "--workers", 0)
    katok("cache", *clips, "--model", tmp_path / "model", "-o", tmp_path / "cache", "--json").json()
    settings = generator_settings(
        tmp_path / "run", tmp_path / "cache", "device=cuda", "precision=bf16"
    )
    for steps in (1, 2):
        outcome = katok("train", f"ucf101-{variant}", *settings, f"steps={steps}")
        assert outcome.status == 0, outcome.err
    assert pretend_gpu.launches["attention_backward_keys"]

    generator = library.load_generator(tmp_path / "run/model", device="cuda", dtype="bfloat16")
    tokenizer = library.KATok.from_pretrained(tmp_path / "model", device="cuda")
    options = {"solver": "heun", "num_steps": 4, "previews": 2}
    for random in (None, torch.Generator(), torch.Generator("cuda")):
        video = generator.generate([0, 1], None, tokenizer, generator=random, **options)
        assert video.is_cuda
        assert video.isfinite().all()
