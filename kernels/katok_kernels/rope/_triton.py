"""rope3d in Triton. A program takes a block of (token, head) rows."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._launch import launch, packed_heads, rotate

_BLOCK_VALUES = 2048


@triton.jit
def _rows(tokens, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr):
    """Each row's token, whether it exists, each value's offset within its token, and whether it exists."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    token, channels = rows // HEADS, tl.arange(0, WIDTH)[None, :]
    valid = token < tokens
    return token, valid, (rows % HEADS * HEAD_DIM)[:, None] + channels, valid[:, None] & (channels < HEAD_DIM)


@triton.jit
def _norm(x, WEIGHT, eps, HEAD_DIM: tl.constexpr):
    """Each row's inverse root mean square, and the gain."""
    channels = tl.arange(0, x.shape[1])[None, :]
    return tl.rsqrt(tl.sum(x * x, 1) / HEAD_DIM + eps)[:, None], tl.load(WEIGHT + channels, channels < HEAD_DIM, 0.0)


@triton.jit(do_not_specialize=("tokens", "table_rows"))
def rope_forward(
    X, TABLE, WEIGHT, tokens, table_rows, eps, OUT,
    STRIDE: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    token, valid, within, mask = _rows(tokens, HEADS, HEAD_DIM, ROWS, WIDTH)
    x = tl.load(X + token[:, None] * STRIDE + within, mask, 0.0).to(tl.float32)
    if WEIGHT is not None:
        inverse, gain = _norm(x, WEIGHT, eps, HEAD_DIM)
        x = x * inverse * gain
    if TABLE is not None:
        x = rotate(x, TABLE, table_rows, token, valid, 0, HEAD_DIM // 6 * 3, 1)
    tl.store(OUT + token[:, None] * (HEADS * HEAD_DIM) + within, x.to(OUT.dtype.element_ty), mask)


@triton.jit(do_not_specialize=("tokens", "table_rows"))
def rope_backward(
    X, TABLE, WEIGHT, tokens, table_rows, eps, D_OUT, D_X, D_WEIGHT,
    STRIDE: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """D_WEIGHT has a row for each program, which the caller sums."""
    token, valid, within, mask = _rows(tokens, HEADS, HEAD_DIM, ROWS, WIDTH)
    at = token[:, None] * (HEADS * HEAD_DIM) + within
    g = tl.load(D_OUT + at, mask, 0.0).to(tl.float32)
    if TABLE is not None:
        g = rotate(g, TABLE, table_rows, token, valid, 0, HEAD_DIM // 6 * 3, -1)
    if WEIGHT is not None:
        x = tl.load(X + token[:, None] * STRIDE + within, mask, 0.0).to(tl.float32)
        inverse, gain = _norm(x, WEIGHT, eps, HEAD_DIM)
        normal = tl.where(mask, x * inverse, 0.0)
        tl.store(D_WEIGHT + tl.program_id(0).to(tl.int64) * WIDTH + tl.arange(0, WIDTH), tl.sum(g * normal, 0))
        g = g * gain
        g = (g - normal * tl.sum(g * normal, 1)[:, None] / HEAD_DIM) * inverse
    tl.store(D_X + at, g.to(D_X.dtype.element_ty), mask)


def _blocks(x: Tensor) -> tuple[int, int, int]:
    """Programs, rows a program, and the padded width."""
    width = triton.next_power_of_2(max(2, x.shape[2]))
    rows = max(1, _BLOCK_VALUES // width)
    return triton.cdiv(x.shape[0] * x.shape[1], rows) if x.numel() else 0, rows, width


def _run(kernel: Any, x: Tensor, table: Tensor, weight: Tensor | None, eps: float, *tensors: Tensor) -> None:
    (programs, rows, width), x = _blocks(x), packed_heads(x)
    inputs = x, table if table.numel() else None, weight, len(x), max(1, len(table)), eps
    shape: dict[str, Any] = {"STRIDE": x.stride(0), "HEADS": x.shape[1], "HEAD_DIM": x.shape[2]}
    launch(kernel, programs, *inputs, *tensors, **shape, ROWS=rows, WIDTH=width)


def forward(x: Tensor, table: Tensor, weight: Tensor | None, eps: float) -> Tensor:
    out = x.new_empty(x.shape)
    _run(rope_forward, x, table, weight, eps, out)
    return out


def backward(d_out: Tensor, x: Tensor, table: Tensor, weight: Tensor | None, eps: float) -> tuple[Tensor, Tensor]:
    programs, _, width = _blocks(x)
    d_x, d_weight = x.new_empty(x.shape), x.new_empty(0 if weight is None else programs, width, dtype=torch.float32)
    _run(rope_backward, x, table, weight, eps, d_out.contiguous(), d_x, d_weight)
    return d_x, d_weight[:, : x.shape[2]].sum(0)
