"""The tokenizer's networks, and the passes through them. `KATok` adds the calls that users make."""

import contextlib
import math
from collections.abc import Callable
from typing import Self

import torch
from einops import rearrange
from torch import Tensor, nn

from .._base import warn
from .._nn import Float32Linear, Ops, Packing, init_truncated_normal
from ._config import TokenizerConfig, Triple
from ._decoder import Decoder
from ._encoder import Encoder
from ._gate import Gate, pack_soft
from ._grid import GridDecoder, GridEncoder, GridGate
from ._outputs import Posterior

_HALF_DTYPES = (torch.bfloat16, torch.float16)


class Networks(nn.Module):
    """Holds the encoder, gate, decoder and unpatchifier of either architecture."""

    encoder: Encoder | GridEncoder
    gate: Gate | GridGate
    decoder: Decoder | GridDecoder

    def __init__(self, config: TokenizerConfig, *, backend: str | None = None) -> None:
        super().__init__()
        self.config = config
        self.ops = Ops(backend)
        self.float32_only = False  # set for weights that half precision would spoil
        if config.architecture == "grid":
            self.encoder = GridEncoder(config, self.ops)
            self.gate = GridGate(config, self.ops)
            self.decoder = GridDecoder(config, self.ops)
        else:
            self.encoder = Encoder(config, self.ops)
            self.gate = Gate(config)
            self.decoder = Decoder(config, self.ops)
        self.unpatchifier = Float32Linear(
            config.width, config.channels * math.prod(config.decoder_patch), self.ops
        )
        init_truncated_normal(self)

    @property
    def device(self) -> torch.device:
        return self.unpatchifier.weight.device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every `to`, `half` and `bfloat16` comes through here."""
        if not self.float32_only:
            return super()._apply(fn, recurse)
        trial = fn(torch.empty(0, device=self.device))
        if trial.dtype not in _HALF_DTYPES:
            return super()._apply(fn, recurse)
        warn_of_float32()
        return super()._apply(lambda weight: weight.to(trial.device), recurse)


def warn_of_float32() -> None:
    warn(
        "this tokenizer is wired by hand, as tiny-v1 is, and half precision would spoil it; it computes in float32"
    )


def _own_precision(model: Networks) -> contextlib.AbstractContextManager:
    """Turns autocast off for a model that must stay in float32."""
    if not (model.float32_only and torch.is_autocast_enabled(model.device.type)):
        return contextlib.nullcontext()
    if not torch.compiler.is_compiling():
        warn_of_float32()
    return torch.autocast(model.device.type, enabled=False)


def encode_rows(model: Networks, video: Tensor) -> Posterior:
    """Runs the encoder and the gate on video (B, C, T, H, W)."""
    grid = model.config.grid(video.shape[2:])
    with _own_precision(model):
        return model.gate(model.encoder(video), grid)


def encode_patch_rows(model: Networks, patches: Tensor, grid: Triple) -> Posterior:
    """Does the same for a video that is cut into patches (B, N, C * patch) already."""
    with _own_precision(model):
        return model.gate(model.encoder.of_patches(patches, grid), grid)


def decode_packed(model: Networks, latents: Tensor, packing: Packing, grid: Triple) -> Tensor:
    """Decodes kept latents (total, Z) to video (B, C, T, H, W).

    Args:
        packing: its `row` is each latent's place among the registers and patches, if the decoder needs to know.
    """
    return _to_video(model, decode_features(model, latents, packing, grid), grid)


def decode_features(model: Networks, latents: Tensor, packing: Packing, grid: Triple) -> Tensor:
    """Does the same as far as the unpatchifier's input, (B, P, D)."""
    if isinstance(model.decoder, Decoder):
        with _own_precision(model):
            return model.decoder(latents, packing, grid, model.config.queries(grid))

    # A generator may put two tokens in one cell, which then takes their mean.
    shape = (len(packing.counts), model.config.registers + math.prod(grid))
    where = (packing.sample, packing.row)
    latents = latents.to(torch.promote_types(latents.dtype, torch.float32))
    sums = latents.new_zeros(*shape, latents.shape[1]).index_put(where, latents, accumulate=True)
    taken = latents.new_zeros(shape).index_put(
        where, latents.new_ones(len(latents)), accumulate=True
    )
    return model.decoder(sums / taken.clamp_min(1)[..., None], taken.clamp_max(1), grid)


def decode_masked(
    model: Networks, latents: Tensor, mask: Tensor, key_bias: Tensor, grid: Triple
) -> Tensor:
    """Decodes latents (B, L, Z) under a soft mask (B, L) and its key bias. Rows whose mask is zero are left out."""
    if isinstance(model.decoder, GridDecoder):
        return _to_video(model, model.decoder(latents * (mask > 0)[..., None], mask, grid), grid)

    values, packing = pack_soft(latents, mask, model.ops)
    packed_bias = packing.pack(key_bias) if model.config.soft_attention_mask else None
    with _own_precision(model):
        features = model.decoder(values, packing, grid, model.config.queries(grid), packed_bias)
    return _to_video(model, features, grid)


def _to_video(model: Networks, features: Tensor, grid: Triple) -> Tensor:
    t, h, w = model.config.queries(grid)
    x, y, z = patch = model.config.decoder_patch
    return unpatchify(model.unpatchifier(features), (t * x, h * y, w * z), patch)


def unpatchify(patches: Tensor, shape: Triple, patch: Triple) -> Tensor:
    """(B, N, C * pt * ph * pw) -> (B, C, T, H, W), where `shape` is (T, H, W)."""
    x, y, z = patch
    pattern = "b (t h w) (c x y z) -> b c (t x) (h y) (w z)"
    return rearrange(patches, pattern, h=shape[1] // y, w=shape[2] // z, x=x, y=y, z=z)
