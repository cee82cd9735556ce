"""Half-precision inference on a processor with AMX, which PyTorch's attention uses and our kernels do not."""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _chip
from .._autograd import in_forward_mode, transformed
from ._problem import Problem

_FEATURES = {torch.bfloat16: "amx_bf16", torch.float16: "amx_fp16"}
_SHORTEST = 64  # PyTorch packs its operands for AMX only from about here


def is_better(p: Problem) -> bool:
    """Whether PyTorch can do the same work there. Gradients stay ours, for their fixed order of summing."""
    if p.q.dtype not in _FEATURES or torch.compiler.is_compiling() or p.q.is_meta:
        return False
    if not _chip.has(_FEATURES[p.q.dtype]) or transformed() or in_forward_mode():
        return False
    learns = torch.is_grad_enabled() and any(x.requires_grad for x in (p.q, p.k, p.v))
    plain = p.key_bias is None and p.rope_q is None and p.rope_k is None and not p.windowed
    long = min(p.max_seqlen_q, p.max_seqlen_k) >= _SHORTEST
    return plain and long and not learns and type(p.q) is Tensor and p.q.numel() > 0


def _dense(q: Tensor, k: Tensor, v: Tensor, scale: float) -> Tensor:
    """Each is (B, N, H, D)."""
    q, k, v = (x.transpose(1, 2) for x in (q, k, v))
    grouped = q.shape[1] != k.shape[1]
    return F.scaled_dot_product_attention(q, k, v, scale=scale, enable_gqa=grouped).transpose(1, 2)


def attend(p: Problem) -> Tensor:
    if p.cu_seqlens_q is None or p.cu_seqlens_k is None:
        return _dense(p.q, p.k, p.v, p.scale).contiguous()
    out = p.q.new_zeros(p.q.shape)
    of_queries = itertools.starmap(slice, itertools.pairwise(p.cu_seqlens_q.tolist()))
    of_keys = itertools.starmap(slice, itertools.pairwise(p.cu_seqlens_k.tolist()))
    for queries, keys in zip(of_queries, of_keys, strict=True):
        if queries.start < queries.stop and keys.start < keys.stop:
            out[queries] = _dense(p.q[None, queries], p.k[None, keys], p.v[None, keys], p.scale)[0]
    return out
