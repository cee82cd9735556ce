"""The contract of attention and varlen_attention."""

import torch
from torch import Tensor

from .._backends import COMMON, choose
from .._checks import check_offset_values, check_offsets, check_tensor
from ..rope._op import checked_table, rope3d
from . import _external, _fused, _reference
from ._problem import Problem

Rope = Tensor | tuple[Tensor | None, Tensor | None] | None

BACKENDS = (*COMMON, "flash_attn", "xformers")
_MAX_HEAD_DIM = 128


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    *,
    key_bias: Tensor | None = None,
    rope: Rope = None,
    scale: float | None = None,
    backend: str | None = None,
) -> Tensor:
    """softmax(scale * rope(q) rope(k)^T + key_bias) v, in memory linear in the tokens.

    A key whose bias is -inf is removed. A query left with no key gives zeros, and zero gradients.

    Args:
        q: (B, Nq, H, D), with D a multiple of 4 up to 128.
        k, v: (B, Nk, H, D).
        key_bias: (B, Nk), added to every score of that key. It is differentiable.
        rope: a table from `rope3d_table`, or a pair of them for queries and keys.
        scale: 1 / sqrt(D) by default.

    Returns:
        Like `q`.
    """
    check_tensor("q", q, ("B", "Nq", "H", "D"))
    q, k, v = _checked(q, k, v, key_bias, (q.shape[0], "Nk"))
    backend = choose(backend, q, BACKENDS)
    scale = q.shape[-1] ** -0.5 if scale is None else scale
    rope_q, rope_k = _tables(rope)
    (q, rope_q), (k, rope_k) = _rotate_or_defer(q, rope_q, backend), _rotate_or_defer(k, rope_k, backend)
    if backend == "reference":
        return _reference.attention(q, k, v, key_bias, scale)
    samples = torch.arange(q.shape[0] + 1, dtype=torch.int32, device=q.device)
    bias = None if key_bias is None else key_bias.flatten().float()
    packed = q.flatten(0, 1), k.flatten(0, 1), v.flatten(0, 1)
    offsets = samples * q.shape[1], samples * k.shape[1]
    return _run(Problem(*packed, bias, rope_q, rope_k, *offsets, q.shape[1], k.shape[1], scale), backend).view(q.shape)


def varlen_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    cu_seqlens_q: Tensor,
    cu_seqlens_k: Tensor,
    max_seqlen_q: int,
    max_seqlen_k: int,
    *,
    key_bias: Tensor | None = None,
    rope: Rope = None,
    scale: float | None = None,
    backend: str | None = None,
) -> Tensor:
    """`attention` on sequences of different lengths, packed end to end.

    Rows after the last offset belong to no sequence: they give zeros, and get zero gradients.

    Args:
        q: (total_q, H, D).
        k, v: (total_k, H, D).
        cu_seqlens_q, cu_seqlens_k: int32 (B + 1,); sequence `b` has rows `cu[b]` to `cu[b + 1]`.
        max_seqlen_q, max_seqlen_k: at least the longest sequence's length.
        key_bias: (total_k,).
        rope: a table with a row for each packed token, or a pair for queries and keys.

    Returns:
        Like `q`.
    """
    check_tensor("q", q, ("total_q", "H", "D"))
    q, k, v = _checked(q, k, v, key_bias, ("total_k",))
    check_offsets("cu_seqlens_q", cu_seqlens_q, q)
    check_offsets("cu_seqlens_k", cu_seqlens_k, q, cu_seqlens_q.shape[0])
    backend = choose(backend, q, BACKENDS)
    scale = q.shape[-1] ** -0.5 if scale is None else scale
    rope_q, rope_k = _tables(rope)
    (q, rope_q), (k, rope_k) = _rotate_or_defer(q, rope_q, backend), _rotate_or_defer(k, rope_k, backend)
    if backend == "reference":
        if not torch.compiler.is_compiling():
            check_offset_values("cu_seqlens_q", cu_seqlens_q, len(q), max_seqlen_q)
            check_offset_values("cu_seqlens_k", cu_seqlens_k, len(k), max_seqlen_k)
        return _reference.varlen_attention(q, k, v, cu_seqlens_q, cu_seqlens_k, key_bias, scale)
    bias = None if key_bias is None else key_bias.float()
    offsets = cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k
    return _run(Problem(q, k, v, bias, rope_q, rope_k, *offsets, scale), backend)


def _checked(
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, keys: tuple[int | str, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """q, k and v, checked, and in autocast's dtype where that is on."""
    width = q.shape[-1]
    if width % 4 or not 0 < width <= _MAX_HEAD_DIM:
        raise ValueError(f"q must have a head width that is a multiple of 4 up to {_MAX_HEAD_DIM}, not {width}")
    check_tensor("k", k, (*keys, *q.shape[-2:]), q)
    check_tensor("v", v, tuple(k.shape), q)
    if key_bias is not None:
        check_tensor("key_bias", key_bias, tuple(k.shape[:-2]), q)
    if q.device.type != "meta" and torch.is_autocast_enabled(q.device.type) and q.dtype != torch.float64:
        dtype = torch.get_autocast_dtype(q.device.type)
        return q.to(dtype), k.to(dtype), v.to(dtype)
    for name, x in (("k", k), ("v", v)):
        if x.dtype != q.dtype:
            raise ValueError(f"{name} must have q's dtype {q.dtype}, not {x.dtype}")
    return q, k, v


def _tables(rope: Rope) -> tuple[Tensor | None, Tensor | None]:
    if rope is None or isinstance(rope, Tensor):
        return rope, rope
    if len(rope) != 2:
        raise ValueError(f"rope must be a table or a pair of tables, not {len(rope)} of them")
    return rope[0], rope[1]


def _rotate_or_defer(x: Tensor, table: Tensor | None, backend: str) -> tuple[Tensor, Tensor | None]:
    """`x` and a flat table for the kernel to apply, or `x` rotated now where the kernel cannot."""
    if table is None:
        return x, None
    table = checked_table("rope", table, x)
    if backend in ("cpu", "triton") and not table.requires_grad:
        return x, table.flatten(0, -3).float()
    return rope3d(x, table, backend=backend if backend in COMMON else None), None


def _run(problem: Problem, backend: str) -> Tensor:
    return _fused.attend(problem, backend) if backend in COMMON else _external.attend(problem, backend)
