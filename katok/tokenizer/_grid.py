"""The grid architecture, a departure from the paper that lets a small model learn in an hour on a CPU.

The decoder is one stream on the encoder's grid, and each row starts from the latents of its own place. So a linear
path leads from pixels to pixels, and the blocks have only to improve on it. The slabs of a group share their
latents' channels, and the registers carry the clip's mean, so that a dropped token stands for that mean.
"""

import math

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from katok_kernels.linear import HeadNorm, norm_of

from .._nn import (
    Block,
    Float32Linear,
    Linear,
    Ops,
    can_fuse,
    head_spans,
    layer_norm,
    truncated_normal,
)
from ._config import TokenizerConfig, Triple
from ._encoder import patchify
from ._outputs import Posterior
from ._positions import grid_rope, slab_phase

_NORM_EPSILON = 1e-4
_LEAST_ENERGY = 1e-3


def grouped(rows: Tensor, grid: Triple, group: int) -> Tensor:
    """Joins the rows of each place within a group of slabs: (B, N, C) -> (B, places, group * C).

    A last group that lacks slabs is filled with copies of its last one.
    """
    slabs = rows.unflatten(1, (grid[0], -1))
    if missing := -grid[0] % group:
        slabs = torch.cat([slabs, *[slabs[:, -1:]] * missing], dim=1)
    return rearrange(slabs, "b (t g) n c -> b (t n) (g c)", g=group)


def ungrouped(places: Tensor, grid: Triple, group: int) -> Tensor:
    """Undoes `grouped`."""
    rows = rearrange(places, "b (t n) (g c) -> b (t g n) c", g=group, n=grid[1] * grid[2])
    return rows[:, : math.prod(grid)]


def _normed(x: Tensor) -> Tensor:
    return F.rms_norm(x, x.shape[-1:], eps=_NORM_EPSILON)


class GatedBlock(Block):
    """Attention, and then an MLP with a gated GELU.

    What chooses (queries, keys and the MLP's gates) reads the normed row, and what is carried (values and the MLP's
    hidden units) reads the row itself. So a picture of twice the contrast gets twice the correction. The gates read
    only the sizes of the row's features, since whether a patch is still, or how it moves, does not depend on signs.
    """

    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.ops = ops
        self.heads = config.heads
        self.query_key = Linear(config.width, 2 * config.width, ops)
        self.query_gain = nn.Parameter(torch.ones(config.head_width))
        self.key_gain = nn.Parameter(torch.ones(config.head_width))
        self.value = Linear(config.width, config.width, ops, bias=False)
        self.output = Linear(config.width, config.width, ops, bias=False)
        self.features = Linear(config.width, config.width, ops, bias=False)
        self.gate = Linear(config.width, config.mlp_width, ops)
        self.up = Linear(config.width, config.mlp_width, ops, bias=False)
        self.down = Linear(config.mlp_width, config.width, ops, bias=False)

    def forward(self, x: Tensor, rope: Tensor) -> Tensor:
        """x (B, L, D)."""
        if can_fuse(self, x, rope):
            return self._fused(x, rope)
        q, k = self.query_key(_normed(x)).unflatten(-1, (2, self.heads, -1)).unbind(-3)
        q, k = self.ops.rope3d_pair(q, k, rope, self.query_gain, self.key_gain)
        v = self.value(x).unflatten(-1, (self.heads, -1))
        x = x + self.output(self.ops.attention(q, k, v).flatten(-2))

        sizes = layer_norm(self.features(_normed(x)).abs())
        return x + self.down(self.ops.gelu(self.gate(sizes)) * self.up(x))

    def _fused(self, x: Tensor, rope: Tensor) -> Tensor:
        queries, keys, _ = head_spans(x.shape[-1])
        normed = norm_of(x, eps=_NORM_EPSILON, centred=False)
        q = self.query_key.fused(normed, queries, heads=HeadNorm(self.query_gain, rope))
        k = self.query_key.fused(normed, keys, heads=HeadNorm(self.key_gain, rope))
        v = self.value.fused(x)
        attended = self.ops.attention(*(each.unflatten(-1, (self.heads, -1)) for each in (q, k, v)))
        x = self.output.fused(attended.flatten(-2), residual=x)

        normed = norm_of(x, eps=_NORM_EPSILON, centred=False)
        sizes = norm_of(self.features.fused(normed, activation="abs"))
        gates = self.gate.fused(sizes, activation="gelu")
        return self.down.fused(self.up.fused(x, factor=gates), residual=x)


class GridEncoder(nn.Module):
    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.config = config
        self.patchifier = Float32Linear(
            config.channels * math.prod(config.patch), config.width, ops
        )
        self.slab_embedding = nn.Parameter(
            truncated_normal(torch.empty(config.slab_group, config.width))
        )
        self.blocks = nn.ModuleList(GatedBlock(config, ops) for _ in range(config.encoder_layers))

    def embed(self, patches: Tensor, grid: Triple) -> tuple[Tensor, Tensor]:
        """Turns projected patches (B, N, D) into the blocks' input (B, R + N, D) and its rotary table."""
        config = self.config
        phase = slab_phase(grid, config.slab_group, patches.device)

        # Register r is the mean of slab r of the groups, and the patches keep what differs from it.
        registers = (
            grouped(patches, grid, config.slab_group).mean(1).unflatten(1, (config.slab_group, -1))
        )
        patches = patches + (self.slab_embedding - registers).index_select(1, phase)

        rope = grid_rope(config.head_width, grid, patches.device, registers=config.registers)
        return torch.cat([registers, patches], dim=1), rope

    def forward(self, video: Tensor) -> Tensor:
        """(B, C, T, H, W) -> (B, R + N, D)."""
        grid = self.config.grid(video.shape[2:])
        return self.of_patches(patchify(video, self.config.patch), grid)

    def of_patches(self, patches: Tensor, grid: Triple) -> Tensor:
        """Does the same for patches (B, N, C * pt * ph * pw)."""
        config = self.config
        rows, rope = self.embed(self.patchifier(patches), grid)
        x = rows
        for block in self.blocks:
            x = block(x, rope)
        # The blocks read the registers but leave them as they are, so that any flat colour comes through.
        return torch.cat([rows[:, : config.registers], x[:, config.registers :]], dim=1)


class GridGate(nn.Module):
    """Projects each place's slabs to its tokens together.

    A token's logits are a linear map of the encoder's rows, as in the paper, and of the logarithm of the token's
    energy: a weighted sum of its squared channels.
    """

    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.group = config.slab_group
        self.mu = Float32Linear(self.group * config.width, self.group * config.latent_channels, ops)
        self.logvar = nn.Parameter(torch.zeros(config.latent_channels))
        self.logits = Float32Linear(self.group * config.width, self.group * 2, ops)
        self.channel_log_weights = nn.Parameter(torch.zeros(self.group * config.latent_channels))
        self.energy = Float32Linear(1, 2)

    def forward(self, encoded: Tensor, grid: Triple) -> Posterior:
        places = _places(encoded, grid, self.group)
        mu = self.mu(places)

        squares = mu.detach().square() * self.channel_log_weights.exp()
        energy = _rows(squares, grid, self.group).sum(-1, keepdim=True)
        logits = _rows(self.logits(places), grid, self.group) + self.energy(
            torch.log(energy + _LEAST_ENERGY)
        )

        mu = _rows(mu, grid, self.group)
        return Posterior(logits, mu, self.logvar.to(mu.dtype).expand_as(mu).contiguous())


class GridDecoder(nn.Module):
    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.config = config
        group = config.slab_group
        self.input = Float32Linear(group * config.latent_channels, group * config.width, ops)
        self.dropped = nn.Parameter(torch.zeros(group, group * config.width))
        self.slab_embedding = nn.Parameter(truncated_normal(torch.empty(group, config.width)))
        self.blocks = nn.ModuleList(GatedBlock(config, ops) for _ in range(config.decoder_layers))

    def forward(self, latents: Tensor, mask: Tensor, grid: Triple) -> Tensor:
        """Turns latents (B, R + N, Z), already multiplied by their mask (B, R + N), into features (B, N, D)."""
        config = self.config
        group = config.slab_group
        phase = slab_phase(grid, group, latents.device)

        # The slabs that a last group lacks count as dropped tokens.
        whole_grid = (math.ceil(grid[0] / group) * group, grid[1], grid[2])
        missing = math.prod(whole_grid) - math.prod(grid)
        latents = _places(F.pad(latents, (0, 0, 0, missing)), whole_grid, group)
        dropped = 1 - _places(F.pad(mask, (0, missing))[..., None], whole_grid, group)

        # Each row starts from the tokens of its own place, and is told which of them were dropped.
        places = self.input(latents) + (dropped[..., None] * self.dropped).sum(-2)
        mean, x = _rows(places, grid, group).split([group, math.prod(grid)], dim=1)
        x = x + self.slab_embedding[phase]

        rope = grid_rope(config.head_width, grid, latents.device)
        for block in self.blocks:
            x = block(x, rope)
        return x + mean.index_select(1, phase)


def _places(rows: Tensor, grid: Triple, group: int) -> Tensor:
    """Groups (B, R + N, C) into (B, 1 + places, group * C). The registers are the first place."""
    registers = rows[:, :group].flatten(1)[:, None]
    return torch.cat([registers, grouped(rows[:, group:], grid, group)], dim=1)


def _rows(places: Tensor, grid: Triple, group: int) -> Tensor:
    """Undoes `_places`."""
    registers = places[:, 0].unflatten(1, (group, -1))
    return torch.cat([registers, ungrouped(places[:, 1:], grid, group)], dim=1)
