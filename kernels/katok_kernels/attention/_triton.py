"""Launching the Triton attention kernels."""

import functools
from typing import Any

import torch
import triton
from torch import Tensor

from .._launch import launch, packed_heads
from ._problem import Problem
from ._triton_kernels import attention_backward_keys, attention_backward_queries, attention_forward

# (rows a program owns, warps, pipeline stages). The default comes first. A kernel's step through the other
# sequence is the same in all of them, so the autotuner's choice does not change the order of that sum.
_HOPPER = ((128, 8, 3), (64, 4, 3))
_AMPERE = ((128, 8, 2), (64, 4, 2))  # within the 99 KB of sm86 and sm89 too


@functools.cache
def _configs(kernel: Any, head_dim: int, itemsize: int, rotates: bool, capability: int) -> tuple[triton.Config, ...]:
    choices: tuple[tuple[int, int, int], ...]
    if itemsize == 4 and head_dim > 80:  # float32 holds each tile twice, as two TF32 parts
        choices, step = ((32, 4, 1),), 16
    elif itemsize == 4 or head_dim > 80:
        choices, step = ((64, 4, 1),), 32
    else:
        choices = _HOPPER if capability in (90, 100) else _AMPERE
        step = 32 if rotates or kernel is attention_backward_keys else 64  # those need more registers a row
    return tuple(triton.Config({"OWN": own, "STEP": step}, warps, stages) for own, warps, stages in choices)


def tile_widths(head_dim: int) -> tuple[int, int]:
    """Two powers of two, each at least the 16 of a tensor core, that cover the head; or one, and 0."""
    whole = max(16, triton.next_power_of_2(head_dim))
    rest = max(16, triton.next_power_of_2(max(1, head_dim - whole // 2)))
    return (whole // 2, rest) if rest < whole // 2 else (whole, 0)


def _run(kernel: Any, p: Problem, longest: int, *tensors: Tensor | None) -> None:
    heads, head_dim = p.q.shape[1:]
    ropes = [table if table is not None and table.numel() else None for table in (p.rope_q, p.rope_k)]
    sequences = len(p.cu_seqlens_q) - 1
    if not (p.q.numel() and p.k.numel() and sequences and longest > 0):
        return
    launch(
        kernel,
        lambda config: triton.cdiv(longest, config["OWN"]) * heads * sequences,
        *(p.q, p.k, p.v, p.key_bias, *ropes, p.cu_seqlens_q, p.cu_seqlens_k, len(p.q), len(p.k)),
        *(1 if table is None else len(table) for table in ropes),
        *(p.scale, longest, *tensors),
        offer=functools.partial(_configs, kernel, head_dim, p.q.element_size(), any(t is not None for t in ropes)),
        STRIDES=(p.q.stride(0), p.k.stride(0), p.v.stride(0)),
        HEADS=heads,
        HEAD_DIM=head_dim,
        SHAPE=(head_dim, *tile_widths(head_dim)),
    )


def _laid_out(p: Problem) -> Problem:
    longest = {"max_seqlen_q": min(p.max_seqlen_q, len(p.q)), "max_seqlen_k": min(p.max_seqlen_k, len(p.k))}
    return p._replace(q=packed_heads(p.q), k=packed_heads(p.k), v=packed_heads(p.v), **longest)  # type: ignore[arg-type]


# Results start as zeros, for the rows that no sequence owns.
def forward(problem: Problem) -> tuple[Tensor, Tensor]:
    p = _laid_out(problem)
    out, lse = p.q.new_zeros(p.q.shape), p.q.new_zeros(p.q.shape[1], len(p.q), dtype=torch.float32)
    _run(attention_forward, p, p.max_seqlen_q, out, lse)
    return out, lse


def backward(d_out: Tensor, out: Tensor, lse: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    p, shared = _laid_out(problem), (d_out.contiguous(), lse, torch.zeros_like(lse))
    d_q, d_k, d_v = (x.new_zeros(x.shape) for x in (p.q, p.k, p.v))
    d_bias = lse.new_zeros(p.k.shape[1], len(p.k))
    _run(attention_backward_queries, p, p.max_seqlen_q, *shared, out.contiguous(), d_q)
    _run(attention_backward_keys, p, p.max_seqlen_k, *shared, d_k, d_v, d_bias)
    return d_q, d_k, d_v, d_bias.sum(0)
