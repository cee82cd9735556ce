"""The kernels that cut and stitch video, against the codec's plain path."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from katok import TokenizerConfig, Tokens
from katok._nn import Ops
from katok.codec import plan
from katok.codec._passes import passes_of_frames, patches_of
from katok.codec._stitching import stitch
from katok.tokenizer import patchify
from katok_kernels.pixels import Canvas, Seams, cut_patches
from tests.kernels.support import CPU_BUILDS
from tests.support import SMALL

ODD = TokenizerConfig(**SMALL | {"passes": ((8, 24, 48),), "overlap": (3, 5, 7)})
WIDE = replace(ODD, patch=(2, 16, 16), decoder_patch=(2, 16, 16), passes=((6, 32, 64),))
ABUTTING = replace(ODD, overlap=(0, 0, 0))

on_each_build = pytest.mark.parametrize("target", CPU_BUILDS, indirect=True)
with_each_config = pytest.mark.parametrize(
    "config", [ODD, WIDE, ABUTTING], ids=["odd", "wide", "abutting"]
)


def passes(config, backend, pixels):
    model = SimpleNamespace(config=config, device=torch.device("cpu"), ops=Ops(backend))
    layout = plan(config, *pixels.shape[1:])
    return model, layout, list(passes_of_frames(model, layout, pixels.unbind(1)))


def random_pixels(colours_together=True):
    pixels = torch.randint(256, (15, 51, 101, 3), dtype=torch.uint8).permute(3, 0, 1, 2)
    return pixels if colours_together else pixels.contiguous()


@on_each_build
@with_each_config
@pytest.mark.parametrize("colours_together", [True, False])
def test_cut_patches_have_the_bits_of_the_plain_ones(target, config, colours_together):
    pixels = random_pixels(colours_together)
    fused, plain = (passes(config, backend, pixels)[2] for backend in ("cpu", "reference"))
    for one, other in zip(fused, plain, strict=True):
        assert torch.equal(patches_of([one], config.patch), patches_of([other], config.patch))
    assert target.ran.count("katok_cut_patches") == len(fused)


@on_each_build
@with_each_config
@pytest.mark.parametrize("as_pixels", [False, True])
def test_stitched_frames_and_their_error_are_the_plain_ones(target, config, as_pixels):
    pixels = random_pixels()
    tokens = Tokens(torch.empty(0, 1), torch.zeros(1), torch.empty(1, 0, 0, 0))

    def stitched(backend):
        model, layout, cut = passes(config, backend, pixels)
        torch.manual_seed(
            1
        )  # the tiles disagree where they overlap, and pass both ends of the range
        videos = [torch.randn(1, 3, *one.tile.shape) for one in cut]
        decoded = [
            one._replace(tokens=tokens, patches=patchify(video, config.decoder_patch)[0])
            for one, video in zip(cut, videos, strict=True)
        ]
        parts = list(stitch(model, layout, decoded, threads=2, as_pixels=as_pixels))
        errors = torch.stack([part.squared_error for part in parts])
        return torch.cat([part.video for part in parts], dim=1).float(), errors

    found, found_errors = stitched("cpu")
    assert "katok_stitch_patches" in target.ran
    expected, expected_errors = stitched("reference")
    assert found.shape == pixels.shape
    torch.testing.assert_close(found_errors, expected_errors, rtol=1e-6, atol=0)
    if as_pixels:  # the last bit of a cross-fade may tip a rounding
        assert (found - expected).abs().max() <= 1
        assert (found != expected).float().mean() < 1e-4
    else:
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)


@on_each_build
def test_values_that_are_not_finite_become_the_plain_levels(target):
    canvas = Canvas(Seams((1, 1), (1, 1, 1), (0, 0, 0)), 1, last=True, as_pixels=True)
    patches = torch.tensor([[torch.nan, torch.inf, -torch.inf]])
    canvas.lay(patches, (0, 0), (1, 1, 1), (1, 1, 1), threads=1)
    assert canvas.video.flatten().tolist() == [0, 255, 0]


def test_what_would_reach_past_a_buffer_is_refused():
    frame = torch.zeros(3, 8, 8, dtype=torch.uint8)
    shape = (2, 8, 8)
    with pytest.raises(ValueError, match="frames must be"):
        cut_patches([([frame, frame[:, :4]], (0, 0))], shape, shape)
    with pytest.raises(ValueError, match="does not lie in"):
        cut_patches([([frame], (8, 0))], shape, shape)
    canvas = Canvas(Seams((8, 16), shape, (1, 2, 2)), 2, last=True, as_pixels=False)
    with pytest.raises(ValueError, match="patches must be"):
        canvas.lay(torch.zeros(1, 5), (0, 0), shape, shape, threads=1)
    with pytest.raises(ValueError, match="does not fit the seams"):
        canvas.lay(torch.zeros(2, 384), (0, 0), (2, 16, 8), shape, threads=1)
