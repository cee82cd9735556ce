"""The encoder: linear patches, registers, and FLUX's single-stream blocks without modulation."""

import math

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from katok_kernels.linear import HeadNorm, fused_linear, norm_of

from .._nn import (
    Block,
    Float32Linear,
    Linear,
    Ops,
    can_fuse,
    head_spans,
    input_dtype,
    truncated_normal,
)
from ._config import TokenizerConfig, Triple
from ._positions import paper_rope, slab_phase


def patchify(video: Tensor, patch: Triple) -> Tensor:
    """(B, C, T, H, W) -> (B, N, C * pt * ph * pw)."""
    return rearrange(
        video, "b c (t x) (h y) (w z) -> b (t h w) (c x y z)", x=patch[0], y=patch[1], z=patch[2]
    )


class SingleStreamBlock(Block):
    """Attention and MLP side by side, sharing one matrix in and one out."""

    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.ops = ops
        self.heads = config.heads
        self.split = (3 * config.width, config.mlp_width)
        self.input = Linear(config.width, sum(self.split), ops)
        self.output = Linear(config.width + config.mlp_width, config.width, ops)
        self.query_gain = nn.Parameter(torch.ones(config.head_width))
        self.key_gain = nn.Parameter(torch.ones(config.head_width))

    def forward(self, x: Tensor, rope: Tensor) -> Tensor:
        """x (B, L, D)."""
        if can_fuse(self, x, rope):
            return self._fused(x, rope)
        _, normed = self.ops.add_norm(x, None, input_dtype(self.input, x))
        qkv, hidden = self.input(normed).split(self.split, dim=-1)
        q, k, v = qkv.unflatten(-1, (3, self.heads, -1)).unbind(-3)
        q, k = self.ops.rope3d_pair(q, k, rope, self.query_gain, self.key_gain)
        attended = self.ops.attention(q, k, v).flatten(-2)
        return x + self.output(torch.cat([attended, self.ops.gelu(hidden)], dim=-1))

    def _fused(self, x: Tensor, rope: Tensor) -> Tensor:
        """The same, where each half of the output matrix takes its own input, so that nothing is concatenated."""
        width = x.shape[-1]
        queries, keys, values = head_spans(width)
        normed = norm_of(x)
        q = self.input.fused(normed, queries, heads=HeadNorm(self.query_gain, rope))
        k = self.input.fused(normed, keys, heads=HeadNorm(self.key_gain, rope))
        v = self.input.fused(normed, values)
        attended = self.ops.attention(*(each.unflatten(-1, (self.heads, -1)) for each in (q, k, v)))
        hidden = self.input.fused(normed, slice(3 * width, None), activation="gelu")

        weight = self.output.weight
        x = fused_linear(attended.flatten(-2), weight[:, :width], self.output.bias, residual=x)
        return fused_linear(hidden, weight[:, width:], residual=x)


class Encoder(nn.Module):
    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.config = config
        self.patchifier = Float32Linear(
            config.channels * math.prod(config.patch), config.width, ops
        )
        self.registers = nn.Parameter(truncated_normal(torch.empty(config.registers, config.width)))
        if config.slab_group > 1:
            self.slab_embedding = nn.Parameter(
                truncated_normal(torch.empty(config.slab_group, config.width))
            )
        self.blocks = nn.ModuleList(
            SingleStreamBlock(config, ops) for _ in range(config.encoder_layers)
        )

    def embed(self, patches: Tensor, grid: Triple) -> tuple[Tensor, Tensor]:
        """Turns projected patches (B, N, D) into the blocks' input (B, R + N, D) and its rotary table."""
        config = self.config
        if config.slab_group > 1:
            phase = slab_phase(grid, config.slab_group, patches.device)
            patches = patches + F.embedding(phase, self.slab_embedding)
        rows = torch.cat([self.registers.expand(len(patches), -1, -1), patches], dim=1)
        return rows, paper_rope(config, grid, patches.device, registers=config.registers)

    def forward(self, video: Tensor) -> Tensor:
        """(B, C, T, H, W) -> (B, R + N, D), with no final norm."""
        grid = self.config.grid(video.shape[2:])
        return self.of_patches(patchify(video, self.config.patch), grid)

    def of_patches(self, patches: Tensor, grid: Triple) -> Tensor:
        """Does the same for patches (B, N, C * pt * ph * pw)."""
        x, rope = self.embed(self.patchifier(patches), grid)
        for block in self.blocks:
            x = block(x, rope)
        return x
