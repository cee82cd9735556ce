"""The tokenizers on a GPU give what they give on the reference."""

import copy

import pytest
import torch

from bench.tokenizer import compile_blocks
from katok import KATok
from katok.video._drawing import demo_clip
from tests.gpu.support import assert_near, in_each_precision
from tests.support import randomized


def paper_model(gpu, **options):
    """The paper's head width, and on a real device its whole width."""
    sizes = {"encoder_layers": 2, "decoder_layers": 2}
    if gpu == "pretend":
        sizes |= {"width": 96, "heads": 2}
    torch.manual_seed(0)
    return randomized(KATok.from_preset("paper", device="cuda", **sizes, **options), std=0.01)


def clips_and_masks(model, side):
    """The two clips keep different numbers of tokens."""
    video = torch.rand(2, 3, 16, side, side) * 2 - 1
    scores = torch.rand(2, *model.config.grid(video.shape[2:]))
    return video.cuda(), scores < torch.tensor([0.4, 0.8]).view(2, 1, 1, 1)


@in_each_precision(("dtype", "tolerance"), (torch.float32, 2e-3), (torch.bfloat16, 0.05))
def test_the_papers_tokenizer_encodes_and_decodes_as_the_reference_does(gpu, dtype, tolerance):
    reference = paper_model(gpu, backend="reference")
    model = paper_model(gpu, backend="triton", dtype=dtype)
    model.load_state_dict(reference.state_dict())
    video, keep = clips_and_masks(model, 256 if gpu == "real" else 32)
    expected = reference.encode(video, keep=keep)
    tokens = model.encode(video, keep=keep)
    assert torch.equal(tokens.counts, expected.counts)
    assert_near(tokens.values, expected.values, tolerance)
    assert_near(model.decode(tokens), reference.decode(expected), tolerance)


@in_each_precision(["dtype"], [torch.float32], [torch.bfloat16])
def test_the_bundled_tokenizer_scores_as_it_does_on_a_cpu(gpu, dtype):
    video = demo_clip(16, 256 if gpu == "real" else 64)[None]

    def score(model):
        reconstruction, tokens = model.reconstruct(video)
        error = (reconstruction.cpu().float().clamp(-1, 1) - video).square().mean()
        return int(tokens.counts[0]), float(10 * torch.log10(4 / error))

    count, psnr = score(KATok.from_pretrained("tiny", device="cuda", dtype=dtype, backend="triton"))
    expected_count, expected_psnr = score(KATok.from_pretrained("tiny", device="cpu"))
    assert count == pytest.approx(expected_count, rel=0.03)
    assert psnr == pytest.approx(expected_psnr, abs=0.15)


@pytest.mark.gpu
def test_compiled_blocks_give_the_eager_result():
    model = paper_model("real", backend="triton", dtype=torch.bfloat16)
    compiled = compile_blocks(copy.deepcopy(model))
    for side in (256, 128):
        video, keep = clips_and_masks(model, side)
        expected = model.decode(model.encode(video, keep=keep))
        assert_near(compiled.decode(compiled.encode(video, keep=keep)), expected, 0.05)
