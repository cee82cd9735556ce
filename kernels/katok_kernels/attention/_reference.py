"""The specification of attention. Rotation has been applied by the time these run."""

import itertools

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._precision import widen

_MAX_SCORES = 1 << 24  # held at once; queries go in blocks past that, so memory stays linear


def _attend(q: Tensor, k: Tensor, v: Tensor, bias: Tensor, scale: float) -> Tensor:
    """softmax(scale * q k^T + bias) v. q (B, Nq, H, D); k, v (B, Nk, H, D); bias (B, 1 or Nq, Nk)."""
    with torch.autocast(q.device.type, enabled=False):
        keyless = (bias == -torch.inf).all(-1, keepdim=True)
        scores = torch.einsum("bqhd,bkhd->bhqk", widen(q) * scale, widen(k))
        weights = (scores + bias.masked_fill(keyless, 0).to(scores.dtype)[:, None]).softmax(-1)
        return torch.einsum("bhqk,bkhd->bqhd", weights, widen(v)).masked_fill(keyless[..., None], 0).to(q.dtype)


def attention(q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, scale: float) -> Tensor:
    bias = (k.new_zeros(k.shape[:2]) if key_bias is None else key_bias)[:, None]
    block = max(1, _MAX_SCORES // max(1, k.shape[:3].numel()))
    if q.shape[1] <= block:
        return _attend(q, k, v, bias, scale)
    if torch.is_grad_enabled():
        blocks = [checkpoint(_attend, part, k, v, bias, scale, use_reentrant=False) for part in q.split(block, 1)]
    else:
        blocks = [_attend(part, k, v, bias, scale) for part in q.split(block, 1)]
    return torch.cat(blocks, dim=1)


def varlen_attention(
    q: Tensor, k: Tensor, v: Tensor, cu_q: Tensor, cu_k: Tensor, key_bias: Tensor | None, scale: float
) -> Tensor:
    bias = k.new_zeros(k.shape[0]) if key_bias is None else key_bias
    if torch.compiler.is_compiling():
        return _block_diagonal(q, k, v, cu_q, cu_k, bias, scale)
    # The rows after the last sequence make one more, which has no keys.
    queries = itertools.pairwise([*cu_q.tolist(), q.shape[0]])
    keys = itertools.pairwise([*cu_k.tolist(), int(cu_k[-1])])
    outputs = [
        attention(q[None, a:b], k[None, c:d], v[None, c:d], bias[None, c:d], scale)[0]
        for (a, b), (c, d) in zip(queries, keys, strict=True)
    ]
    return torch.cat(outputs)


def _block_diagonal(q: Tensor, k: Tensor, v: Tensor, cu_q: Tensor, cu_k: Tensor, bias: Tensor, scale: float) -> Tensor:
    """The same, for a traced graph, which cannot loop over the values of a tensor."""
    of_query, of_key = (
        (torch.arange(x.shape[0], device=x.device)[:, None] >= cu).sum(1) for x, cu in ((q, cu_q), (k, cu_k))
    )
    visible = (of_query[:, None] == of_key) & (of_key < cu_k.shape[0])
    return _attend(q[None], k[None], v[None], torch.where(visible, bias, -torch.inf)[None], scale)[0]
