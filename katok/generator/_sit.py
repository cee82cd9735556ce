"""SiT on packed tokens. One network serves as content model, joint model and mask prior."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from katok_kernels.internal import Modulation
from katok_kernels.linear import HeadNorm, PerSample, norm_of

from .._nn import (
    MLP,
    Block,
    Float32Linear,
    Linear,
    Ops,
    Packing,
    Residual,
    block_linears,
    can_fuse,
    head_spans,
    input_dtype,
)
from ._config import Size

_FREQUENCIES = 128
_QK_EPS = 2.0**-23


class Condition(NamedTuple):
    """Each is (B,), but for the positions. Time runs from 0, noise, to 1, data."""

    time: Tensor
    labels: Tensor
    counts: Tensor  # the token budget, registers included; 0 for none
    position_time: Tensor | None = None
    positions: Tensor | None = None  # (total, 3)


def sinusoids(values: Tensor, frequencies: int) -> tuple[Tensor, Tensor]:
    """(N,) -> cosines and sines, each (N, frequencies)."""
    rates = torch.exp(
        -math.log(10000) * torch.arange(frequencies, device=values.device) / frequencies
    )
    angles = values.float()[:, None] * rates
    return angles.cos(), angles.sin()


class Embedder(nn.Module):
    def __init__(self, inputs: int, width: int, ops: Ops | None = None) -> None:
        super().__init__()
        self.up = Float32Linear(inputs, width, ops)
        self.down = Float32Linear(width, width, ops)

    def forward(self, x: Tensor) -> Tensor:
        """Embeds vectors (N, inputs), or scalars (N,) through their sinusoids, as (N, D)."""
        if x.ndim == 1:
            x = torch.cat(sinusoids(x, _FREQUENCIES), dim=1)
        return self.down(F.silu(self.up(x)))


class SiTBlock(Block):
    """adaLN-Zero. The modulation is computed once a sample, and the ops spread it over its tokens."""

    def __init__(self, size: Size, ops: Ops) -> None:
        super().__init__()
        self.ops = ops
        self.heads = size.heads
        self.modulation = Linear(size.width, 6 * size.width, ops)
        self.qkv = Linear(size.width, 3 * size.width, ops)
        self.output = Linear(size.width, size.width, ops)
        self.query_gain = (
            nn.Parameter(torch.ones(size.width // size.heads)) if size.qk_norm else None
        )
        self.key_gain = nn.Parameter(torch.ones(size.width // size.heads)) if size.qk_norm else None
        self.mlp = MLP(size.width, size.mlp_width, ops)

    def forward(
        self, stream: Residual, condition: Tensor, cu_seqlens: Tensor, longest: int
    ) -> Residual:
        """The stream is (total, D), and the condition (B, D)."""
        if stream.update is None and can_fuse(self, stream.x, condition):
            return Residual(self._fused(stream.x, condition, cu_seqlens, longest))
        ops = self.ops
        dtype = input_dtype(self.qkv, stream.x)
        factors = self.modulation(condition).chunk(6, dim=1)
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = factors

        # Attention.
        modulation = Modulation(cu_seqlens, shift, scale, stream.gate)
        x, modulated = ops.add_norm(stream.x, stream.update, dtype, modulation)
        q, k, v = self.qkv(modulated).unflatten(1, (3, self.heads, -1)).unbind(1)
        if self.query_gain is not None and self.key_gain is not None:
            q, k = ops.rope3d_pair(q, k, None, self.query_gain, self.key_gain, eps=_QK_EPS)
        attended = ops.varlen_attention(q, k, v, cu_seqlens, cu_seqlens, longest, longest)

        # MLP.
        modulation = Modulation(cu_seqlens, mlp_shift, mlp_scale, gate)
        x, modulated = ops.add_norm(x, self.output(attended.flatten(1)), dtype, modulation)
        return Residual(x, self.mlp(modulated), mlp_gate)

    def _fused(self, x: Tensor, condition: Tensor, cu_seqlens: Tensor, longest: int) -> Tensor:
        sample = torch.repeat_interleave(cu_seqlens.diff().long())
        factors = [
            PerSample(each, sample) for each in self.modulation.fused(condition).chunk(6, dim=1)
        ]
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = factors

        # Attention.
        modulated = norm_of(x, (shift, scale))
        norms = [
            None if gain is None else HeadNorm(gain, None, _QK_EPS)
            for gain in (self.query_gain, self.key_gain, None)
        ]
        q, k, v = (
            self.qkv.fused(modulated, span, heads=norm).unflatten(1, (self.heads, -1))
            for span, norm in zip(head_spans(x.shape[1]), norms, strict=True)
        )
        attended = self.ops.varlen_attention(q, k, v, cu_seqlens, cu_seqlens, longest, longest)
        x = self.output.fused(attended.flatten(1), factor=gate, residual=x)

        # MLP.
        return self.mlp.fused(norm_of(x, (mlp_shift, mlp_scale)), mlp_gate)


class Inputs(NamedTuple):
    """What a SiT is told, beyond its noisy rows and their time."""

    labels: int  # rows of the label table; 0 for none
    counts: bool
    position_time: bool = False
    row_table: Tensor | None = None  # (rows, D), fixed, added by a row's place in its sample
    unplaced_rows: int | None = (
        None  # if set, positions are embedded, in all but this many leading rows
    )


class SiT(nn.Module):
    def __init__(self, size: Size, channels: int, inputs: Inputs, ops: Ops) -> None:
        super().__init__()
        width = size.width
        self.ops = ops
        self._unplaced_rows = inputs.unplaced_rows or 0
        self.input = Float32Linear(channels, width, ops)
        self.row_table = (
            None
            if inputs.row_table is None
            else nn.Parameter(inputs.row_table, requires_grad=False)
        )
        self.position_embedder = None if inputs.unplaced_rows is None else Embedder(3, width, ops)
        self.time_embedder = Embedder(2 * _FREQUENCIES, width)
        self.count_embedder = Embedder(2 * _FREQUENCIES, width) if inputs.counts else None
        self.position_time_embedder = (
            Embedder(2 * _FREQUENCIES, width) if inputs.position_time else None
        )
        self.label_table = (
            nn.Parameter(torch.randn(inputs.labels, width) * 0.02) if inputs.labels else None
        )
        self.blocks = nn.ModuleList(SiTBlock(size, ops) for _ in range(size.depth))
        self.final_modulation = Float32Linear(width, 2 * width)
        self.output = Float32Linear(width, channels, ops)
        self._initialize()

    def _initialize(self) -> None:
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Linear):
                nn.init.zeros_(layer.bias)
                if (
                    name.endswith("modulation") or layer is self.output
                ):  # every block starts as the identity
                    nn.init.zeros_(layer.weight)
                elif "embedder" in name and "position_embedder" not in name:
                    nn.init.normal_(layer.weight, std=0.02)
                else:
                    nn.init.xavier_uniform_(layer.weight)

    def precision(self) -> torch.dtype:
        """Gives the dtype that the blocks compute in."""
        return input_dtype(self.blocks[0].get_submodule("modulation"), self.output.weight)

    def coarsest_dtype(self) -> torch.dtype:
        """Gives `precision`, or the weights' dtype where a CPU stores them more coarsely than it computes."""
        stored = [layer.weight.dtype for layer in block_linears(self.blocks[0])]
        return min([self.precision(), *stored], key=lambda dtype: dtype.itemsize)

    def condition(self, given: Condition) -> Tensor:
        """Gives the vector (B, D) from which every block takes its modulation."""
        condition = self.time_embedder(given.time)
        if self.label_table is not None:
            condition = condition + F.embedding(given.labels, self.label_table)
        if self.position_time_embedder is not None:
            condition = condition + self.position_time_embedder(given.position_time)
        if self.count_embedder is not None:
            condition = condition + self.count_embedder(given.counts) * (given.counts > 0)[:, None]
        return F.silu(condition)

    def embed(self, x: Tensor, packing: Packing, given: Condition) -> Tensor:
        x = self.input(x)
        if self.row_table is not None:
            x = x + self.row_table[packing.row]
        if self.position_embedder is not None and given.positions is not None:
            x = (
                x
                + self.position_embedder(given.positions)
                * (packing.row >= self._unplaced_rows)[:, None]
            )
        return x

    def forward(self, x: Tensor, packing: Packing, given: Condition) -> Tensor:
        """Gives the velocity of x (total, C)."""
        stream = Residual(self.embed(x, packing, given))
        condition = self.condition(given)
        shift, scale = self.final_modulation(condition).chunk(2, dim=1)

        # In training each block casts the condition itself, so that their gradients add up in float32.
        if not torch.is_grad_enabled():
            condition = condition.to(self.precision())
        for block in self.blocks:
            stream = block(stream, condition, packing.cu_seqlens, packing.longest)

        gate = None if stream.gate is None else stream.gate.to(shift.dtype)
        modulation = Modulation(packing.cu_seqlens, shift, scale, gate)
        _, modulated = self.ops.add_norm(stream.x, stream.update, stream.x.dtype, modulation)
        return self.output(modulated)


def _sines_then_cosines(values: Tensor, frequencies: int) -> Tensor:
    cosines, sines = sinusoids(values, frequencies)
    return torch.cat([sines, cosines], dim=1)


def order_table(rows: int, width: int) -> Tensor:
    """Embeds each row's number, as (rows, width)."""
    return F.pad(_sines_then_cosines(torch.arange(rows), width // 2), (0, width % 2))


def grid_table(cells: Tensor, width: int) -> Tensor:
    """Embeds cells (G, 3) as (G, width), with a third of the channels for each axis."""
    axes = [_sines_then_cosines(axis, width // 6) for axis in cells.unbind(1)]
    return F.pad(torch.cat(axes, dim=1), (0, width % 6))


def sit_flops(size: Size, counts: Tensor) -> Tensor:
    """Counts the FLOPs of a forward pass, for each sample of `counts` tokens."""
    matrices = 4 * size.width**2 + 2 * size.width * size.mlp_width
    attention = 2 * counts * size.width
    modulation = 6 * size.width**2
    return 2.0 * size.depth * (counts * (matrices + attention) + modulation)
