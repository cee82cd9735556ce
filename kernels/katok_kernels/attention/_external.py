"""Attention on other libraries' kernels, held to our contract.

Those kernels take no bias, want aligned heads, and leave garbage in the rows that they have no work for. Each of
these is mended only where a call needs it, so a dense call with no bias adds one launch, for its offsets.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends import HALF_ONLY
from ._kv_trick import BIAS_CHANNELS, fold_bias
from ._libraries import KERNELS
from ._problem import NO_LIMIT, Problem

_ALIGNMENT = 8  # of head widths and strides, in elements
_WIDEST = 256  # of the heads that FlashAttention takes


def attend(p: Problem, return_lse: bool, backend: str) -> Tensor:
    width = p.q.shape[-1] + (0 if p.key_bias is None else BIAS_CHANNELS)
    width += -width % _ALIGNMENT
    if refusal := _refusal(p, return_lse, width, backend):
        raise ValueError(f"backend {backend!r} does not take {refusal}")
    if not (p.q.numel() and p.k.numel() and p.sequences):
        return _zeros(p)

    packed = _packed(p)
    answered, owned = _live_rows(p, packed)
    q, k, v = packed.q, packed.k, packed.v
    if p.key_bias is not None:
        q, k = fold_bias(q, k, p.key_bias, p.scale, width)
    q, k, v = (_aligned(x, width) for x in (q, k, v))
    if answered is not None:
        zero = q.new_zeros(())
        q = _with_clean_gradient(q, answered, zero)
        k = _with_clean_gradient(k, owned, zero)
        v = _with_clean_gradient(v, owned, zero)

    out = KERNELS[backend](packed._replace(q=q, k=k, v=v, key_bias=None))

    if width != p.q.shape[-1]:
        out = out[..., : p.q.shape[-1]]
    if answered is not None:
        out = torch.where(answered, out, zero)
    return out.contiguous().view(p.q.shape)


def _refusal(p: Problem, return_lse: bool, width: int, backend: str) -> str | None:
    if backend in HALF_ONLY and p.q.dtype not in (torch.float16, torch.bfloat16):
        return f"dtype {p.q.dtype}; use bfloat16 or float16"
    if return_lse:
        return "return_lse"
    if backend == "xformers":
        if p.windowed and p.right != 0:
            return "a window_size that is not causal"
        if p.windowed and not _every_query_has_its_key(p):
            return "causal where a sequence may have fewer keys than queries"
    elif width > _WIDEST:
        return f"a key_bias with heads wider than {_WIDEST - BIAS_CHANNELS}"
    return None


def _every_query_has_its_key(p: Problem) -> bool:
    """Whether the host can tell that no sequence has fewer keys than queries."""
    if p.cu_seqlens_q is None:
        return p.max_seqlen_q <= p.max_seqlen_k
    return p.cu_seqlens_q is p.cu_seqlens_k


def _zeros(p: Problem) -> Tensor:
    """Zeros like q, which still reach every input's gradient."""
    inputs = [x for x in (p.q, p.k, p.v, p.key_bias) if x is not None]
    return torch.zeros_like(p.q) + sum(x[:0].sum().to(p.q.dtype) for x in inputs)


def _even_offsets(x: Tensor) -> Tensor:
    batch, length = x.shape[:2]
    return torch.arange(0, (batch + 1) * length, length, dtype=torch.int32, device=x.device)


def _packed(p: Problem) -> Problem:
    if p.cu_seqlens_q is None or p.cu_seqlens_k is None:
        cu_q = _even_offsets(p.q)
        cu_k = cu_q if p.max_seqlen_q == p.max_seqlen_k else _even_offsets(p.k)
    else:
        cu_q = p.cu_seqlens_q.contiguous()
        cu_k = p.cu_seqlens_k.contiguous()
    # FlashAttention drops a side of the window that reaches past `max_seqlen_k`, even for queries that it binds.
    longest_k = max(p.max_seqlen_q, p.max_seqlen_k) if p.windowed else p.max_seqlen_k
    return p._replace(
        q=p.q.flatten(0, -3),
        k=p.k.flatten(0, -3),
        v=p.v.flatten(0, -3),
        cu_seqlens_q=cu_q,
        cu_seqlens_k=cu_k,
        max_seqlen_k=longest_k,
    )


def _aligned(x: Tensor, width: int) -> Tensor:
    """Padded to `width`. A view, such as a third of a fused projection, is copied only if it is misaligned."""
    if x.shape[-1] != width:
        return F.pad(x, (0, width - x.shape[-1])).contiguous()
    if torch.compiler.is_compiling():
        return x.contiguous()
    token_stride, head_stride, channel_stride = x.stride()
    fits = channel_stride == 1 and head_stride == width and token_stride >= x.shape[1] * width
    if fits and token_stride % _ALIGNMENT == 0 and x.storage_offset() % _ALIGNMENT == 0:
        return x
    return x.clone(memory_format=torch.contiguous_format)


def _live_rows(given: Problem, packed: Problem) -> tuple[Tensor | None, Tensor | None]:
    """bool (total, 1, 1): the queries that see a key, and the keys that a sequence owns. None stands for all."""
    cu_q, cu_k = packed.cu_seqlens_q, packed.cu_seqlens_k
    assert cu_q is not None and cu_k is not None
    is_dense = given.cu_seqlens_q is None
    owned = None if is_dense else (_rows(packed.k) < cu_k[-1])[:, None, None]
    if given.key_bias is None:
        if is_dense and (given.right == NO_LIMIT or _every_query_has_its_key(given)):
            return None, None
        if _every_query_has_its_key(given) and packed.q.shape[0] == packed.k.shape[0]:
            return owned, owned
    return _sees_a_key(packed, cu_q, cu_k)[:, None, None], owned


def _rows(x: Tensor) -> Tensor:
    return torch.arange(x.shape[0], dtype=torch.int32, device=x.device)


def _sees_a_key(p: Problem, cu_q: Tensor, cu_k: Tensor) -> Tensor:
    """bool (total_q,): whether a query's window holds a key of its sequence that the bias has not removed."""
    rows = _rows(p.q)
    sequence = torch.bucketize(rows, cu_q[1:], right=True)

    # The rows after the last offset make one more sequence, which has no keys.
    first = cu_k[sequence]
    end = torch.cat([cu_k[1:], cu_k[-1:]])[sequence]
    if p.windowed:
        own = rows.long() + end - torch.cat([cu_q[1:], cu_q[-1:]])[sequence]
        if p.left != NO_LIMIT:
            first = torch.maximum(first, own - p.left)
        if p.right != NO_LIMIT:
            end = torch.minimum(end, own + (p.right + 1))
    if p.key_bias is None:
        return first < end
    present_before = F.pad((p.key_bias != -torch.inf).cumsum(0), (1, 0))
    keys = p.k.shape[0]
    return present_before[first.clamp(0, keys)] < present_before[end.clamp(0, keys)]


class _CleanGradient(torch.autograd.Function):
    """The identity, whose gradient is zero outside the `live` rows. Its forward pass launches nothing."""

    @staticmethod
    def forward(x: Tensor, live: Tensor, zero: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        live, zero = ctx.saved_tensors
        return torch.where(live, gradient, zero), None, None


def _with_clean_gradient(x: Tensor, live: Tensor | None, zero: Tensor) -> Tensor:
    if live is None or not x.requires_grad:
        return x
    return _CleanGradient.apply(x, live, zero)
