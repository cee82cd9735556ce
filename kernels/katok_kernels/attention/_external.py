"""Attention on flash-attn and xformers. Neither takes a bias for each key, so it goes by the KV trick."""

import torch
from torch import Tensor

from .._checks import check_offset_values
from ._kv_trick import attend_without_bias
from ._problem import Problem


def _flash_attn(p: Problem) -> Tensor:
    from flash_attn import flash_attn_varlen_func

    lengths = p.cu_seqlens_q.contiguous(), p.cu_seqlens_k.contiguous(), p.max_seqlen_q, p.max_seqlen_k
    return flash_attn_varlen_func(p.q, p.k, p.v, *lengths, softmax_scale=p.scale, deterministic=True)


def _xformers(p: Problem) -> Tensor:
    from xformers.ops import memory_efficient_attention
    from xformers.ops.fmha.attn_bias import BlockDiagonalMask, _SeqLenInfo

    # `from_seqlens` wants the lengths on the host, which would wait for the device. Its kernels read only these.
    queries, keys = (
        _SeqLenInfo(seqstart=offsets.contiguous(), max_seqlen=longest, min_seqlen=0, seqstart_py=[])
        for offsets, longest in ((p.cu_seqlens_q, p.max_seqlen_q), (p.cu_seqlens_k, p.max_seqlen_k))
    )
    mask = BlockDiagonalMask(q_seqinfo=queries, k_seqinfo=keys)
    return memory_efficient_attention(p.q[None], p.k[None], p.v[None], attn_bias=mask, scale=p.scale)[0]


def attend(problem: Problem, backend: str) -> Tensor:
    if backend == "flash_attn" and problem.q.dtype not in (torch.float16, torch.bfloat16):
        raise ValueError(f"backend 'flash_attn' does not take dtype {problem.q.dtype}")
    if not torch.compiler.is_compiling():
        check_offset_values("cu_seqlens_q", problem.cu_seqlens_q, len(problem.q), problem.max_seqlen_q)
        check_offset_values("cu_seqlens_k", problem.cu_seqlens_k, len(problem.k), problem.max_seqlen_k)
    return attend_without_bias(problem, _flash_attn if backend == "flash_attn" else _xformers)
