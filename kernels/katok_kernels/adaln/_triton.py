"""add_norm, of which adaln is a case, and gated_residual in Triton.

A program takes every `splits`th row of one sample, so it loads the modulation once, and sums its gradient without
atomics. The rows after the last offset count as one more sample, whose modulation is zero.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._launch import launch, power_of_two, span
from .._library import as_rows, contiguous

_ROWS_A_SUM = 16  # for a program that writes its share of the modulation's gradient
_ROWS_A_MODULATION = 4  # for one that only reads the modulation
_CHANNELS_A_WARP = 256
_MOST_WARPS = 16
_RUN_TIME = ("batch", "total", "splits")


@triton.jit
def _share(CU, batch, total, splits):
    """The sample, if it is a real one, its first row, and this program's range of rows from there."""
    sample = tl.program_id(0) // splits
    owned = sample < batch
    if CU is None:
        first = tl.zeros((), tl.int64)
        rows = total
    else:
        first, rows = span(CU, tl.minimum(sample, batch - 1), total)
        after = first + rows
        rows = tl.where(owned, rows, total - after).to(tl.int32)
        first = tl.where(owned, first, after)
    return sample.to(tl.int64), owned, first, tl.program_id(0) % splits, rows


@triton.jit
def _read(X, at, present):
    return tl.load(X + at, present, 0.0).to(tl.float32)


@triton.jit
def _normalised(x, present, eps, CHANNELS: tl.constexpr):
    centred = tl.where(present, x - tl.sum(x, 0) / CHANNELS, 0.0)
    inverse = tl.rsqrt(tl.sum(centred * centred, 0) / CHANNELS + eps)
    return centred * inverse, inverse


@triton.jit
def _write(X, at, value, present):
    tl.store(X + at, value.to(X.dtype.element_ty), present)


@triton.jit
def _write_share(SHARES, factor, share, batch, splits, present, CHANNELS: tl.constexpr):
    """SHARES is float32 (factors, batch, splits, CHANNELS)."""
    row = tl.cast(batch, tl.int64) * factor * splits + tl.program_id(0)
    tl.store(SHARES + row * CHANNELS + tl.arange(0, share.shape[0]), share, present)


@triton.jit(do_not_specialize=_RUN_TIME)
def add_norm_forward_kernel(
    X, UPDATE, GATE, gate_stride, SHIFT, shift_stride, SCALE, scale_stride, STREAM, NORMED, eps,
    CU, batch, total, splits, CHANNELS: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    sample, owned, first, begin, end = _share(CU, batch, total, splits)
    channels = tl.arange(0, BLOCK_D)
    present = channels < CHANNELS
    if GATE is not None:
        gate = _read(GATE, sample * gate_stride + channels, present & owned)  # (BLOCK_D,)
    if SCALE is not None:
        shift = _read(SHIFT, sample * shift_stride + channels, present & owned)
        gain = 1 + _read(SCALE, sample * scale_stride + channels, present & owned)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        x = _read(X, at, present)
        if UPDATE is not None:
            update = _read(UPDATE, at, present & owned)
            if GATE is not None:
                update *= gate
            x += update
            _write(STREAM, at, x, present)
        normed, _ = _normalised(tl.where(owned, x, 0.0), present, eps, CHANNELS)
        if SCALE is not None:
            normed = normed * gain + shift
        _write(NORMED, at, tl.where(owned, normed, 0.0), present)


@triton.jit(do_not_specialize=_RUN_TIME)
def add_norm_backward_kernel(
    D_NORMED, D_STREAM, STREAM, UPDATE, GATE, gate_stride, SCALE, scale_stride, D_X, D_UPDATE, eps, SHARES,
    CU, batch, total, splits, CHANNELS: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    sample, owned, first, begin, end = _share(CU, batch, total, splits)
    channels = tl.arange(0, BLOCK_D)
    present = channels < CHANNELS
    modulated = present & owned
    if GATE is not None:
        gate = _read(GATE, sample * gate_stride + channels, modulated)
    if SCALE is not None:
        gain = 1 + _read(SCALE, sample * scale_stride + channels, modulated)
    d_shift = tl.zeros((BLOCK_D,), tl.float32)
    d_scale = tl.zeros((BLOCK_D,), tl.float32)
    d_gate = tl.zeros((BLOCK_D,), tl.float32)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels

        # Through the norm.
        normal, inverse = _normalised(_read(STREAM, at, modulated), present, eps, CHANNELS)
        d_normal = _read(D_NORMED, at, modulated)
        if SCALE is not None:
            d_shift += d_normal
            d_scale += d_normal * normal
            d_normal *= gain
        centred = d_normal - tl.sum(d_normal, 0) / CHANNELS
        d_x = (centred - normal * (tl.sum(d_normal * normal, 0) / CHANNELS)) * inverse
        d_x = tl.where(owned, d_x, 0.0)

        # Through the residual.
        if D_STREAM is not None:
            d_x += _read(D_STREAM, at, present)
        _write(D_X, at, d_x, present)
        if GATE is not None:
            d_gate += d_x * _read(UPDATE, at, modulated)
            d_x = tl.where(owned, d_x * gate, 0.0)
        if D_UPDATE is not None:
            _write(D_UPDATE, at, d_x, present)
    if SCALE is not None:
        _write_share(SHARES, 0, d_shift, batch, splits, modulated, CHANNELS)
        _write_share(SHARES, 1, d_scale, batch, splits, modulated, CHANNELS)
    if GATE is not None:
        _write_share(SHARES, 2, d_gate, batch, splits, modulated, CHANNELS)


@triton.jit(do_not_specialize=_RUN_TIME)
def residual_forward_kernel(
    X, Y, GATE, gate_stride, OUT, CU, batch, total, splits, CHANNELS: tl.constexpr, BLOCK_D: tl.constexpr
):  # fmt: skip
    sample, owned, first, begin, end = _share(CU, batch, total, splits)
    channels = tl.arange(0, BLOCK_D)
    present = channels < CHANNELS
    gate = _read(GATE, sample * gate_stride + channels, present & owned)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        _write(OUT, at, _read(X, at, present) + gate * _read(Y, at, present & owned), present)


@triton.jit(do_not_specialize=_RUN_TIME)
def residual_backward_kernel(
    D_OUT, Y, GATE, gate_stride, D_Y, SHARES, CU, batch, total, splits, CHANNELS: tl.constexpr, BLOCK_D: tl.constexpr
):  # fmt: skip
    sample, owned, first, begin, end = _share(CU, batch, total, splits)
    channels = tl.arange(0, BLOCK_D)
    present = channels < CHANNELS
    gate = _read(GATE, sample * gate_stride + channels, present & owned)
    d_gate = tl.zeros((BLOCK_D,), tl.float32)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        d_out = _read(D_OUT, at, present & owned)
        d_gate += d_out * _read(Y, at, present & owned)
        _write(D_Y, at, d_out * gate, present)
    _write_share(SHARES, 0, d_gate, batch, splits, present & owned, CHANNELS)


class _Plan:
    """How the rows of x (..., C) are shared among programs. With no offsets, each row has a program."""

    def __init__(self, x: Tensor, cu_seqlens: Tensor | None, rows_a_program: int) -> None:
        self.channels = channels = x.shape[-1]
        self.total = x.numel() // channels if channels else 0
        self.batch = 1 if cu_seqlens is None else cu_seqlens.shape[0] - 1
        # With no samples there is no span to read, and all rows come after the last offset.
        self.offsets = cu_seqlens if self.batch else None
        if self.offsets is None:
            self.splits = self.programs = self.total
        else:
            self.splits = max(1, self.total // self.batch // rows_a_program)
            self.programs = (self.batch + 1) * self.splits if channels else 0

    def shares(self, factors: int, like: Tensor) -> Tensor:
        return like.new_empty(factors, self.batch, self.splits, self.channels, dtype=torch.float32)

    def run(self, kernel: Any, *arguments: Any) -> None:
        width = power_of_two(self.channels)
        launch(
            kernel, self.programs, *arguments, self.offsets, self.batch, self.total, self.splits,
            CHANNELS=self.channels, BLOCK_D=width, num_warps=min(_MOST_WARPS, width // _CHANNELS_A_WARP or 1),
        )  # fmt: skip


def _factor(x: Tensor | None) -> tuple[Tensor | None, int | None]:
    """A sample's factors are a slice of a wider row, and are read where they lie."""
    if x is None:
        return None, None
    x = as_rows(x)
    return x, x.stride(0)


def add_norm_forward(
    x: Tensor, update: Tensor | None, gate: Tensor | None, shift: Tensor | None, scale: Tensor | None,
    cu_seqlens: Tensor | None, eps: float, dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    stream = x.new_empty(0) if update is None else x.new_empty(*x.shape)
    normed = x.new_empty(*x.shape, dtype=dtype)
    _Plan(x, cu_seqlens, _ROWS_A_MODULATION).run(
        add_norm_forward_kernel, x.contiguous(), contiguous(update), *_factor(gate), *_factor(shift), *_factor(scale),
        None if update is None else stream, normed, float(eps),
    )  # fmt: skip
    return stream, normed


def add_norm_backward(
    d_normed: Tensor, d_stream: Tensor | None, stream: Tensor, update: Tensor | None, gate: Tensor | None,
    scale: Tensor | None, cu_seqlens: Tensor | None, eps: float, update_dtype: torch.dtype | None,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    plan = _Plan(stream, cu_seqlens, _ROWS_A_SUM)
    d_x = stream.new_empty(*stream.shape)
    d_update = stream.new_empty(0 if update_dtype is None else stream.shape, dtype=update_dtype)
    shares = None if scale is None else plan.shares(2 if gate is None else 3, stream)
    plan.run(
        add_norm_backward_kernel, d_normed.contiguous(), contiguous(d_stream), stream.contiguous(), contiguous(update),
        *_factor(gate), *_factor(scale), d_x, None if update_dtype is None else d_update, float(eps), shares,
    )  # fmt: skip
    if scale is None or shares is None:
        return d_x, d_update, stream.new_empty(0)
    return d_x, d_update, shares.sum(2).to(scale.dtype)


def residual_forward(x: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor) -> Tensor:
    out = x.new_empty(*x.shape)
    plan = _Plan(x, cu_seqlens, _ROWS_A_MODULATION)
    plan.run(residual_forward_kernel, x.contiguous(), y.contiguous(), *_factor(gate), out)
    return out


def residual_backward(
    d_out: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor
) -> tuple[Tensor, Tensor]:
    plan = _Plan(y, cu_seqlens, _ROWS_A_SUM)
    d_y = y.new_empty(*y.shape)
    shares = plan.shares(1, y)
    plan.run(
        residual_backward_kernel, d_out.contiguous(), y.contiguous(), *_factor(gate), d_y, shares
    )
    return d_y, shares.sum((0, 2)).to(gate.dtype)
