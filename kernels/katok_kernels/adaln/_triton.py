"""adaln and gated_residual in Triton.

A program takes every `splits`th row of one sample, so it loads the modulation once, and sums its gradient without
atomics. The rows after the last offset count as one more sample, whose modulation is zero.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._launch import launch, span

_ROWS_A_PROGRAM = 16
_RUN_TIME = ("batch", "total", "splits")


@triton.jit
def _share(CU, batch, total, splits, CHANNELS: tl.constexpr):
    """This program's first row, the range of its rows from there, and where its sample's modulation starts."""
    sample = tl.program_id(0) // splits
    owned = sample < batch
    first, rows = span(CU, tl.minimum(sample, batch - 1), total)
    after = first + rows
    rows = tl.where(owned, rows, total - after).to(tl.int32)
    return tl.where(owned, first, after), tl.program_id(0) % splits, rows, sample.to(tl.int64) * CHANNELS, owned


@triton.jit
def _read(X, at, present):
    return tl.load(X + at, present, 0.0).to(tl.float32)


@triton.jit
def _normalised(x, present, eps, CHANNELS: tl.constexpr):
    centred = tl.where(present, x - tl.sum(x, 0) / CHANNELS, 0.0)
    inverse = tl.rsqrt(tl.sum(centred * centred, 0) / CHANNELS + eps)
    return centred * inverse, inverse


@triton.jit(do_not_specialize=_RUN_TIME)
def adaln_forward_kernel(
    CU, batch, total, splits, X, SHIFT, SCALE, OUT, eps, CHANNELS: tl.constexpr, WIDTH: tl.constexpr
):
    first, begin, end, modulation, owned = _share(CU, batch, total, splits, CHANNELS)
    channels = tl.arange(0, WIDTH)
    present = channels < CHANNELS
    shift, gain = (
        _read(SHIFT, modulation + channels, present & owned),
        1 + _read(SCALE, modulation + channels, present & owned),
    )
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        normal, _ = _normalised(_read(X, at, present & owned), present, eps, CHANNELS)
        tl.store(OUT + at, tl.where(owned, normal * gain + shift, 0.0).to(OUT.dtype.element_ty), present)


@triton.jit(do_not_specialize=_RUN_TIME)
def adaln_backward_kernel(
    CU, batch, total, splits, D_OUT, X, SCALE, D_X, D_SHIFT, D_SCALE, eps, CHANNELS: tl.constexpr, WIDTH: tl.constexpr
):
    first, begin, end, modulation, owned = _share(CU, batch, total, splits, CHANNELS)
    channels = tl.arange(0, WIDTH)
    present = channels < CHANNELS
    gain = 1 + _read(SCALE, modulation + channels, present & owned)
    d_shift, d_scale = tl.zeros((WIDTH,), tl.float32), tl.zeros((WIDTH,), tl.float32)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        normal, inverse = _normalised(_read(X, at, present & owned), present, eps, CHANNELS)
        g = _read(D_OUT, at, present & owned)
        d_shift, d_scale, g = d_shift + g, d_scale + g * normal, g * gain
        d_x = (g - tl.sum(g, 0) / CHANNELS - normal * (tl.sum(g * normal, 0) / CHANNELS)) * inverse
        tl.store(D_X + at, tl.where(owned, d_x, 0.0).to(D_X.dtype.element_ty), present)
    share = tl.program_id(0).to(tl.int64) * CHANNELS + channels
    tl.store(D_SHIFT + share, d_shift, present & owned)
    tl.store(D_SCALE + share, d_scale, present & owned)


@triton.jit(do_not_specialize=_RUN_TIME)
def residual_forward_kernel(CU, batch, total, splits, X, Y, GATE, OUT, CHANNELS: tl.constexpr, WIDTH: tl.constexpr):
    first, begin, end, modulation, owned = _share(CU, batch, total, splits, CHANNELS)
    channels = tl.arange(0, WIDTH)
    present = channels < CHANNELS
    gate = _read(GATE, modulation + channels, present & owned)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        tl.store(
            OUT + at, (_read(X, at, present) + gate * _read(Y, at, present & owned)).to(OUT.dtype.element_ty), present
        )


@triton.jit(do_not_specialize=_RUN_TIME)
def residual_backward_kernel(
    CU, batch, total, splits, D_OUT, Y, GATE, D_Y, D_GATE, CHANNELS: tl.constexpr, WIDTH: tl.constexpr
):
    first, begin, end, modulation, owned = _share(CU, batch, total, splits, CHANNELS)
    channels = tl.arange(0, WIDTH)
    present = channels < CHANNELS
    gate, d_gate = _read(GATE, modulation + channels, present & owned), tl.zeros((WIDTH,), tl.float32)
    for row in range(begin, end, splits):
        at = (first + row) * CHANNELS + channels
        g = _read(D_OUT, at, present & owned)
        d_gate += g * _read(Y, at, present & owned)
        tl.store(D_Y + at, (g * gate).to(D_Y.dtype.element_ty), present)
    tl.store(D_GATE + tl.program_id(0).to(tl.int64) * CHANNELS + channels, d_gate, present & owned)


def _run(
    kernel: Any, cu_seqlens: Tensor, inputs: tuple[Tensor, ...], like: Tensor, sums: int, *settings: float
) -> list[Tensor]:
    """Gives one output shaped `like`, then `sums` of them that are summed over each sample."""
    (total, channels), batch = like.shape, len(cu_seqlens) - 1
    splits, width = max(1, total // max(1, batch) // _ROWS_A_PROGRAM), triton.next_power_of_2(max(1, channels))
    out = like.new_empty(like.shape) if batch else like.new_zeros(like.shape)
    shares = [like.new_empty(batch, splits, channels, dtype=torch.float32) for _ in range(sums)]
    arguments = cu_seqlens, batch, total, splits, *(x.contiguous() for x in inputs), out, *shares, *settings
    programs = (batch + 1) * splits if batch and channels else 0
    launch(kernel, programs, *arguments, CHANNELS=channels, WIDTH=width, num_warps=min(16, max(1, width // 256)))
    return [out, *(share.sum(1).to(inputs[-1].dtype) for share in shares)]


def adaln_forward(x: Tensor, shift: Tensor, scale: Tensor, cu_seqlens: Tensor, eps: float) -> Tensor:
    return _run(adaln_forward_kernel, cu_seqlens, (x, shift, scale), x, 0, eps)[0]


def adaln_backward(d_out: Tensor, x: Tensor, scale: Tensor, cu_seqlens: Tensor, eps: float) -> tuple[Tensor, ...]:
    return tuple(_run(adaln_backward_kernel, cu_seqlens, (d_out, x, scale), x, 2, eps))


def residual_forward(x: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor) -> Tensor:
    return _run(residual_forward_kernel, cu_seqlens, (x, y, gate), x, 0)[0] if len(gate) else x.contiguous().clone()


def residual_backward(d_out: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor) -> tuple[Tensor, ...]:
    return tuple(_run(residual_backward_kernel, cu_seqlens, (d_out, y, gate), y, 1))
