"""Attention on the C++ kernels, which compute in float32."""

import ctypes

import torch
import torch.nn.functional as F
from torch import Tensor

from .._native import Heads, RopeTable, call, fields, float_rows, output, pointer, rope_table
from ._problem import Forward, Problem, per_head_zeros, tokens

_CHANNEL_STEP = 4  # kTileRows in csrc/cpu/tile.h


class _Batch(ctypes.Structure):
    _fields_ = (("heads", Heads), ("sequence_gap", ctypes.c_int64))


class _Offsets(ctypes.Structure):
    _fields_ = (("cu_seqlens", ctypes.c_void_p), ("length", ctypes.c_int64))


class _Problem(ctypes.Structure):
    _fields_ = (
        *fields(_Batch, "q k v out"),
        *fields(ctypes.c_void_p, "lse correction key_bias"),
        *fields(RopeTable, "rope_q rope_k"),
        *fields(_Offsets, "cu_q cu_k"),
        *fields(
            ctypes.c_int64, "batch heads key_heads head_dim total_q total_k threads left right"
        ),
        ("scale", ctypes.c_float),
    )


class _Gradients(ctypes.Structure):
    _fields_ = (*fields(_Batch, "d_out d_q d_k d_v"), *fields(ctypes.c_void_p, "d_lse d_bias"))


def _batch(x: Tensor) -> _Batch:
    strides = x.stride()
    gap = strides[0] - x.shape[1] * strides[1] if x.ndim == 4 else 0
    return _Batch((x.data_ptr(), strides[-3], strides[-2]), gap)


def _widened(x: Tensor) -> Tensor:
    """`x` as the kernels take it: float32, with a whole number of steps of contiguous channels."""
    spare = -x.shape[-1] % _CHANNEL_STEP
    return float_rows(F.pad(x, (0, spare)) if spare else x)


def _narrowed(x: Tensor, like: Tensor) -> Tensor:
    if x.shape != like.shape:
        x = x[..., : like.shape[-1]].clone(memory_format=torch.contiguous_format)
    return x.to(like.dtype)


def _problem(p: Problem, q: Tensor, k: Tensor, v: Tensor, result: Forward) -> _Problem:
    return _Problem(
        q=_batch(q),
        k=_batch(k),
        v=_batch(v),
        out=_batch(result.out),
        lse=pointer(result.lse),
        correction=pointer(result.correction),
        key_bias=pointer(p.key_bias),
        rope_q=rope_table(p.rope_q),
        rope_k=rope_table(p.rope_k),
        cu_q=(pointer(p.cu_seqlens_q), p.max_seqlen_q),
        cu_k=(pointer(p.cu_seqlens_k), p.max_seqlen_k),
        batch=p.sequences,
        heads=q.shape[-2],
        key_heads=k.shape[-2],
        head_dim=q.shape[-1],
        total_q=tokens(q),
        total_k=tokens(k),
        threads=torch.get_num_threads(),
        left=p.left,
        right=p.right,
        scale=p.scale,
    )


def forward(p: Problem) -> Forward:
    q, k, v = map(_widened, (p.q, p.k, p.v))
    result = Forward(output(q, q.shape), per_head_zeros(q), per_head_zeros(q))
    call("attention_forward", _problem(p, q, k, v, result))
    return result._replace(out=_narrowed(result.out, p.q))


def backward(
    d_out: Tensor,
    out: Tensor,
    lse: Tensor,
    correction: Tensor,
    p: Problem,
    d_lse: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    q, k, v, out, d_out = map(_widened, (p.q, p.k, p.v, out, d_out))
    d_q, d_k, d_v = (output(x, x.shape) for x in (q, k, v))
    d_bias = per_head_zeros(k)
    gradients = _Gradients(*map(_batch, (d_out, d_q, d_k, d_v)), pointer(d_lse), pointer(d_bias))
    call("attention_backward", _problem(p, q, k, v, Forward(out, lse, correction)), gradients)
    d_bias = lse.new_empty(0) if p.key_bias is None else d_bias.sum(0)
    return _narrowed(d_q, p.q), _narrowed(d_k, p.k), _narrowed(d_v, p.v), d_bias
