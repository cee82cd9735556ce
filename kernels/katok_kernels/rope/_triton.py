"""rope3d in Triton. A program takes a block of (token, head) rows, of one tensor or of a pair."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._launch import blocks_of, launch, packed_heads, power_of_two, rotate, table_row

_BLOCK_VALUES = 2048


@triton.jit
def _rows(
    tokens,
    HEADS: tl.constexpr,
    HEAD_DIM: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_D: tl.constexpr,
):
    """Each row's token, whether it exists, each value's offset within its token, and whether it exists."""
    rows = tl.program_id(0).to(tl.int64) * BLOCK_M + tl.arange(0, BLOCK_M)
    token = rows // HEADS  # (BLOCK_M,)
    valid = token < tokens
    channels = tl.arange(0, BLOCK_D)[None, :]
    within = (rows % HEADS * HEAD_DIM)[:, None] + channels  # (BLOCK_M, BLOCK_D)
    return token, valid, within, valid[:, None] & (channels < HEAD_DIM)


@triton.jit
def _norm(x, WEIGHT, eps, HEAD_DIM: tl.constexpr):
    """Each row's inverse root mean square, and the gain."""
    channels = tl.arange(0, x.shape[1])[None, :]
    inverse_rms = tl.rsqrt(tl.sum(x * x, 1) / HEAD_DIM + eps)[:, None]
    return inverse_rms, tl.load(WEIGHT + channels, channels < HEAD_DIM, 0.0).to(tl.float32)


@triton.jit
def _rotate_halves(x, TABLE, table_rows, token, valid, PAIRS: tl.constexpr, SIGN: tl.constexpr):
    """As `rotate`, where channel i pairs with channel i + PAIRS. x is float32 (BLOCK_M, BLOCK_D)."""
    channels = tl.arange(0, x.shape[1])[None, :]
    in_first_half = channels < PAIRS
    pair = tl.where(in_first_half, channels, channels - PAIRS)
    angles = table_row(TABLE, table_rows, token, PAIRS) + 2 * pair
    turns = valid[:, None] & (channels < 2 * PAIRS)
    cos = tl.load(angles, turns, 1.0)
    sin = tl.load(angles + 1, turns, 0.0) * SIGN
    partner = tl.gather(
        x, tl.broadcast_to(tl.where(in_first_half, channels + PAIRS, pair), x.shape), 1
    )
    return tl.where(turns, x * cos + partner * tl.where(in_first_half, -sin, sin), x)


@triton.jit
def _turn(
    x,
    TABLE,
    table_rows,
    token,
    valid,
    PAIRS: tl.constexpr,
    INTERLEAVED: tl.constexpr,
    SIGN: tl.constexpr,
):
    if INTERLEAVED:
        x = rotate(x, TABLE, table_rows, token, valid, 0, PAIRS, SIGN)
    else:
        x = _rotate_halves(x, TABLE, table_rows, token, valid, PAIRS, SIGN)
    return x


@triton.jit
def _forward_rows(
    X, WEIGHT, OUT, TABLE, tokens, table_rows, eps,
    STRIDE: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAIRS: tl.constexpr, INTERLEAVED: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    token, valid, within, mask = _rows(tokens, HEADS, HEAD_DIM, BLOCK_M, BLOCK_D)
    x = tl.load(X + token[:, None] * STRIDE + within, mask, 0.0)  # (BLOCK_M, BLOCK_D)
    x = x.to(tl.float32)
    if WEIGHT is not None:
        inverse_rms, gain = _norm(x, WEIGHT, eps, HEAD_DIM)
        x = x * inverse_rms * gain
    if TABLE is not None:
        x = _turn(x, TABLE, table_rows, token, valid, PAIRS, INTERLEAVED, 1)
    tl.store(OUT + token[:, None] * (HEADS * HEAD_DIM) + within, x.to(OUT.dtype.element_ty), mask)


@triton.jit
def _backward_rows(
    X, WEIGHT, D_OUT, D_X, SHARES, share, TABLE, tokens, table_rows, eps,
    STRIDE: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAIRS: tl.constexpr, INTERLEAVED: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    """Row `share` of SHARES gets these rows' part of the weight's gradient."""
    token, valid, within, mask = _rows(tokens, HEADS, HEAD_DIM, BLOCK_M, BLOCK_D)
    at = token[:, None] * (HEADS * HEAD_DIM) + within
    gradient = tl.load(D_OUT + at, mask, 0.0).to(tl.float32)  # (BLOCK_M, BLOCK_D)
    if TABLE is not None:
        gradient = _turn(gradient, TABLE, table_rows, token, valid, PAIRS, INTERLEAVED, -1)
    if WEIGHT is not None:
        x = tl.load(X + token[:, None] * STRIDE + within, mask, 0.0).to(tl.float32)
        inverse_rms, gain = _norm(x, WEIGHT, eps, HEAD_DIM)
        normal = tl.where(mask, x * inverse_rms, 0.0)
        channels = tl.arange(0, BLOCK_D)
        tl.store(
            SHARES + share * HEAD_DIM + channels, tl.sum(gradient * normal, 0), channels < HEAD_DIM
        )
        gradient = gradient * gain
        radial = tl.sum(gradient * normal, 1)[:, None] / HEAD_DIM
        gradient = (gradient - normal * radial) * inverse_rms
    tl.store(D_X + at, gradient.to(D_X.dtype.element_ty), mask)


@triton.jit(do_not_specialize=("tokens", "table_rows"))
def rope_forward(
    X, WEIGHT, OUT, SECOND_X, SECOND_WEIGHT, SECOND_OUT, TABLE, tokens, table_rows, eps,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAIRS: tl.constexpr, INTERLEAVED: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    _forward_rows(
        X, WEIGHT, OUT, TABLE, tokens, table_rows, eps,
        STRIDES[0], HEADS, HEAD_DIM, PAIRS, INTERLEAVED, BLOCK_M, BLOCK_D,
    )  # fmt: skip
    if SECOND_X is not None:
        _forward_rows(
            SECOND_X, SECOND_WEIGHT, SECOND_OUT, TABLE, tokens, table_rows, eps,
            STRIDES[1], HEADS, HEAD_DIM, PAIRS, INTERLEAVED, BLOCK_M, BLOCK_D,
        )  # fmt: skip


@triton.jit(do_not_specialize=("tokens", "table_rows"))
def rope_backward(
    X, WEIGHT, D_OUT, D_X, SECOND_X, SECOND_WEIGHT, SECOND_D_OUT, SECOND_D_X, SHARES, TABLE, tokens, table_rows, eps,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, PAIRS: tl.constexpr, INTERLEAVED: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    """SHARES is (programs, weights, HEAD_DIM), and the caller sums it over the programs."""
    share = tl.program_id(0).to(tl.int64)
    if SECOND_X is not None:
        share *= 2
        _backward_rows(
            SECOND_X, SECOND_WEIGHT, SECOND_D_OUT, SECOND_D_X, SHARES, share + 1, TABLE, tokens, table_rows, eps,
            STRIDES[1], HEADS, HEAD_DIM, PAIRS, INTERLEAVED, BLOCK_M, BLOCK_D,
        )  # fmt: skip
    _backward_rows(
        X, WEIGHT, D_OUT, D_X, SHARES, share, TABLE, tokens, table_rows, eps,
        STRIDES[0], HEADS, HEAD_DIM, PAIRS, INTERLEAVED, BLOCK_M, BLOCK_D,
    )  # fmt: skip


class _Plan:
    """The programs for one tensor (..., H, D), or for a pair of one shape."""

    def __init__(self, *tensors: Tensor) -> None:
        self.inputs = [packed_heads(x.flatten(0, -3)) for x in tensors]
        self.tokens, self.heads, self.head_dim = self.inputs[0].shape
        self.width = power_of_two(max(2, self.head_dim))
        self.rows = max(1, _BLOCK_VALUES // self.width)
        self.programs = blocks_of(self.tokens * self.heads, self.rows) if self.head_dim else 0

    def shares(self, *weights: int) -> Tensor:
        return self.inputs[0].new_empty(self.programs, *weights, self.head_dim, dtype=torch.float32)

    def run(
        self, kernel: Any, tensors: tuple, table: Tensor | None, eps: float, interleaved: bool
    ) -> None:
        table_rows, pairs, _ = (0, 0, 0) if table is None else table.shape
        launch(
            kernel, self.programs, *tensors, table if pairs else None, self.tokens, table_rows or 1, float(eps),
            STRIDES=(self.inputs[0].stride(0), self.inputs[-1].stride(0)), HEADS=self.heads, HEAD_DIM=self.head_dim,
            PAIRS=pairs, INTERLEAVED=interleaved, BLOCK_M=self.rows, BLOCK_D=self.width,
        )  # fmt: skip


def forward(
    x: Tensor, table: Tensor | None, weight: Tensor | None, eps: float, interleaved: bool = True
) -> Tensor:
    plan = _Plan(x)
    out = x.new_empty(*x.shape)
    plan.run(rope_forward, (*plan.inputs, weight, out, None, None, None), table, eps, interleaved)
    return out


def backward(
    d_out: Tensor,
    x: Tensor,
    table: Tensor | None,
    weight: Tensor | None,
    eps: float,
    interleaved: bool = True,
) -> tuple[Tensor, Tensor]:
    plan = _Plan(x)
    d_x = x.new_empty(*x.shape)
    shares = None if weight is None else plan.shares()
    tensors = (*plan.inputs, weight, d_out.contiguous(), d_x, None, None, None, None, shares)
    plan.run(rope_backward, tensors, table, eps, interleaved)
    return d_x, x.new_empty(0, dtype=torch.float32) if shares is None else shares.sum(0)


def pair_forward(
    pair: tuple[Tensor, Tensor], table: Tensor | None, weights: tuple[Tensor, Tensor], eps: float
) -> tuple[Tensor, Tensor]:
    plan = _Plan(*pair)
    q, k = plan.inputs
    q_out = q.new_empty(*pair[0].shape)
    k_out = q.new_empty(*pair[0].shape)
    plan.run(rope_forward, (q, weights[0], q_out, k, weights[1], k_out), table, eps, True)
    return q_out, k_out


def pair_backward(
    d_pair: tuple[Tensor, Tensor],
    pair: tuple[Tensor, Tensor],
    table: Tensor | None,
    weights: tuple[Tensor, Tensor],
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    plan = _Plan(*pair)
    q, k = plan.inputs
    d_q = q.new_empty(*pair[0].shape)
    d_k = q.new_empty(*pair[0].shape)
    shares = plan.shares(2)
    of_q = (q, weights[0], d_pair[0].contiguous(), d_q)
    of_k = (k, weights[1], d_pair[1].contiguous(), d_k)
    plan.run(rope_backward, (*of_q, *of_k, shares), table, eps, True)
    return d_q, d_k, shares.sum(0)
