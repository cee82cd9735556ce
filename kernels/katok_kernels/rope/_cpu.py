"""rope3d on the C++ kernels."""

import ctypes

import torch
from torch import Tensor

from .._native import Heads, RopeTable, call, fields, float_rows, heads, output, pointer, rope_table


class _Problem(ctypes.Structure):
    _fields_ = (
        ("x", Heads),
        ("table", RopeTable),
        ("weight", ctypes.c_void_p),
        *fields(ctypes.c_int64, "tokens heads head_dim interleaved threads"),
        ("eps", ctypes.c_float),
    )


def _problem(
    x: Tensor, table: Tensor | None, weight: Tensor | None, eps: float, interleaved: bool
) -> _Problem:
    return _Problem(
        heads(x),
        rope_table(table),
        pointer(weight),
        *x.shape,
        interleaved,
        torch.get_num_threads(),
        eps,
    )


def forward(
    x: Tensor, table: Tensor | None, weight: Tensor | None, eps: float, interleaved: bool
) -> Tensor:
    wide = float_rows(x.flatten(0, -3))
    out = output(wide, x.shape)
    call("rope_forward", _problem(wide, table, weight, eps, interleaved), out)
    return out.to(x.dtype)


def backward(
    d_out: Tensor,
    x: Tensor,
    table: Tensor | None,
    weight: Tensor | None,
    eps: float,
    interleaved: bool,
) -> tuple[Tensor, Tensor]:
    wide = float_rows(x.flatten(0, -3))
    d_out = float_rows(d_out.flatten(0, -3))
    d_x = output(wide, x.shape)
    d_weight = wide.new_empty(x.shape[-1])
    call(
        "rope_backward",
        _problem(wide, table, weight, eps, interleaved),
        heads(d_out),
        d_x,
        d_weight,
    )
    return d_x.to(x.dtype), wide.new_empty(0) if weight is None else d_weight


def pair_forward(
    pair: tuple[Tensor, Tensor], table: Tensor | None, weights: tuple[Tensor, Tensor], eps: float
) -> tuple[Tensor, Tensor]:
    """A CPU has no launches to save, so the kernel runs once for each."""
    q = forward(pair[0], table, weights[0].float(), eps, True)
    k = forward(pair[1], table, weights[1].float(), eps, True)
    return q, k


def pair_backward(
    d_pair: tuple[Tensor, Tensor],
    pair: tuple[Tensor, Tensor],
    table: Tensor | None,
    weights: tuple[Tensor, Tensor],
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    d_q, d_q_weight = backward(d_pair[0], pair[0], table, weights[0].float(), eps, True)
    d_k, d_k_weight = backward(d_pair[1], pair[1], table, weights[1].float(), eps, True)
    return d_q, d_k, torch.stack([d_q_weight, d_k_weight])
