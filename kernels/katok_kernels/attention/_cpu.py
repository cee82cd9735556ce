"""Attention on the C++ kernels, which take float32."""

import struct

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _chip
from .._native import call_with_bytes, isa, output, pointer, table_fields
from ._problem import Forward, Problem, per_head_zeros, tokens

_CHANNEL_STEP = 4  # kTileRows in csrc/cpu/tile.h

# The structures of csrc/cpu/attention.h. Filling them through ctypes would take longer than a short call.
_BATCH = "P3q"
_PROBLEM = struct.Struct(4 * _BATCH + "3P" + 2 * "P2q" + 2 * "Pq" + "10qf0q")
_GRADIENTS = struct.Struct(4 * _BATCH + "2P")


def _multiplies_bfloat16() -> bool:
    """Whether the forward pass multiplies pairs of bfloat16. Builds other than AVX-512's would only emulate that."""
    return _chip.has("avx512_bf16") and isa() == "avx512"


def _batch(x: Tensor) -> tuple[int, int, int, int]:
    """The address, the strides of tokens and heads, and the gap between sequences."""
    strides = x.stride()
    gap = strides[0] - x.shape[1] * strides[1] if len(strides) == 4 else 0
    return x.data_ptr(), strides[-3], strides[-2], gap


def _widened(x: Tensor, spare: int) -> Tensor:
    """`x` as the kernels take it: float32, with a whole number of steps of contiguous channels."""
    if spare:
        x = F.pad(x, (0, spare))
    if x.dtype is not torch.float32:
        x = x.float()
    return x if x.stride()[-1] == 1 else x.contiguous()


def _narrowed(x: Tensor, like: Tensor, spare: int) -> Tensor:
    if spare:
        x = x[..., :-spare].clone(memory_format=torch.contiguous_format)
    return x if like.dtype is torch.float32 else x.to(like.dtype)


def _problem(
    p: Problem,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    out: Tensor,
    lse: Tensor | None,
    correction: Tensor | None,
) -> bytes:
    key_shape = k.shape
    return _PROBLEM.pack(
        *_batch(q), *_batch(k), *_batch(v), *_batch(out),
        pointer(lse), pointer(correction), pointer(p.key_bias),
        *table_fields(p.rope_q), *table_fields(p.rope_k),
        pointer(p.cu_seqlens_q), p.max_seqlen_q, pointer(p.cu_seqlens_k), p.max_seqlen_k,
        p.sequences, q.shape[-2], key_shape[-2], key_shape[-1], tokens(q), tokens(k), torch.get_num_threads(),
        p.left, p.right,
        p.q.dtype is torch.bfloat16 and _multiplies_bfloat16(),
        p.scale,
    )  # fmt: skip


def attend(p: Problem, lse: Tensor | None = None, correction: Tensor | None = None) -> Tensor:
    """Gives the output. It fills in the other two parts of `Forward` only if they are given."""
    spare = -p.q.shape[-1] % _CHANNEL_STEP
    q = _widened(p.q, spare)
    k = _widened(p.k, spare)
    v = _widened(p.v, spare)
    out = output(q, q.shape)
    call_with_bytes("attention_forward", _problem(p, q, k, v, out, lse, correction))
    return _narrowed(out, p.q, spare)


def forward(p: Problem) -> Forward:
    lse = p.q.new_empty(p.q.shape[-2], tokens(p.q), dtype=torch.float32)
    correction = lse.new_empty(*lse.shape)
    return Forward(attend(p, lse, correction), lse, correction)


def backward(
    d_out: Tensor,
    out: Tensor,
    lse: Tensor,
    correction: Tensor,
    p: Problem,
    d_lse: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    spare = -p.q.shape[-1] % _CHANNEL_STEP
    q, k, v, out, d_out = (_widened(x, spare) for x in (p.q, p.k, p.v, out, d_out))
    d_q, d_k, d_v = (output(x, x.shape) for x in (q, k, v))
    d_bias = None if p.key_bias is None else per_head_zeros(k)
    gradients = _GRADIENTS.pack(
        *_batch(d_out), *_batch(d_q), *_batch(d_k), *_batch(d_v), pointer(d_lse), pointer(d_bias)
    )
    call_with_bytes("attention_backward", _problem(p, q, k, v, out, lse, correction), gradients)
    d_q, d_k, d_v = (_narrowed(x, p.q, spare) for x in (d_q, d_k, d_v))
    return d_q, d_k, d_v, lse.new_empty(0) if d_bias is None else d_bias.sum(0)
