"""Cutting a video into passes, and stitching it together again."""

import math
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from katok import TokenizerConfig, Tokens
from katok._nn import Ops
from katok.codec import _batches, decode_windows, encode_windows, kept_pixels, plan
from katok.tokenizer import patchify, unpatchify
from tests.support import SMALL

CONFIG = TokenizerConfig(**SMALL)


def lossless_encode(model, patches, grid, budget):
    """The tokens are the clip itself, so that any error is the cutting's."""
    assert all(
        cells * step <= limit
        for cells, step, limit in zip(grid, CONFIG.patch, CONFIG.passes[0], strict=True)
    )
    counts = torch.full((len(patches),), math.prod(grid))
    return Tokens(patches.flatten(0, 1), counts, torch.ones(len(patches), *grid, dtype=torch.bool))


def lossless_decode(model, tokens):
    shape = [cells * step for cells, step in zip(tokens.mask.shape[1:], CONFIG.patch, strict=True)]
    video = unpatchify(tokens.values.unflatten(0, (len(tokens), -1)), shape, CONFIG.patch)
    return patchify(video, CONFIG.decoder_patch).contiguous()


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@given(st.integers(1, 30), st.integers(1, 100), st.integers(1, 100), st.integers(0, 40))
def test_any_clip_comes_back_whole_whatever_its_length_was_thought_to_be(
    backend, frames, height, width, estimate
):
    pixels = torch.randint(256, (3, frames, height, width)).byte()
    layout = plan(CONFIG, estimate, height, width)
    model = SimpleNamespace(config=CONFIG, device=torch.device("cpu"), ops=Ops(backend))
    with mock.patch.multiple(
        _batches, encode_patches=lossless_encode, decode_patches=lossless_decode
    ):
        windows = list(encode_windows(model, layout, pixels.unbind(1)))
        decoded = list(decode_windows(model, layout, windows))
    torch.testing.assert_close(
        torch.cat([part.video for part in decoded], dim=1), pixels / 127.5 - 1
    )
    assert len(windows) == len(layout.window_starts(frames))
    kept = torch.cat([kept_pixels(CONFIG, layout, part) for part in decoded])
    assert torch.equal(kept, torch.ones(frames, height, width, dtype=torch.bool))


@pytest.mark.parametrize(
    ("shape", "piece", "tiles"),
    [
        ((64, 256, 256), (64, 256, 256), 1),
        ((65, 256, 256), (32, 256, 256), 1),
        ((99, 240, 416), (32, 240, 416), 1),
        ((99, 360, 640), (16, 368, 640), 1),
        ((99, 720, 1280), (32, 384, 448), 6),
    ],
)
def test_the_paper_model_stays_within_its_single_pass_limits(shape, piece, tiles):
    layout = plan(TokenizerConfig(), *shape)
    assert (layout.piece, layout.tile_count) == (piece, tiles)


@pytest.mark.parametrize(
    ("size", "last_tile"),
    [((256, 256), None), ((250, 504), None), ((720, 1280), (224, 208)), ((1080, 1920), (224, 192))],
)
def test_the_last_tiles_have_no_patch_that_is_all_padding(size, last_tile):
    config = TokenizerConfig(passes=((16, 256, 256),), overlap=(3, 8, 8))
    layout = plan(config, 16, *size)
    assert layout.last_tile == last_tile
    top, left, (_, height, width) = layout.tiles(16)[-1]
    assert 0 <= top + height - size[0] < 16
    assert 0 <= left + width - size[1] < 16
