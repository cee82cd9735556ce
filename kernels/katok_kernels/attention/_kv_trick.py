"""The paper's KV-bias trick: a key bias, for attention kernels that take none.

With q <- [q, 1] and k <- [k, bias / scale], the scaled dot product gains exactly the bias.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ._problem import Problem

_REMOVED = -60000.0  # stands for -inf, which would make NaN gradients; finite in float16
_ALIGNMENT = 8  # GPU kernels want head widths that are multiples of this


def attend_without_bias(problem: Problem, kernel: Callable[[Problem], Tensor]) -> Tensor:
    """Runs `kernel`, which is given no bias, no empty result to write, and an aligned head width."""
    q, k, v = problem[:3]
    if not (q.numel() and k.numel() and problem.cu_seqlens_q.shape[0] > 1):
        return q * 0 + (k.sum() + v.sum()) * 0  # zeros that still reach every input's gradient
    width = q.shape[-1]
    owned_q, owned_k = _owned(q, problem.cu_seqlens_q), _owned(k, problem.cu_seqlens_k)
    present = owned_k
    if problem.key_bias is not None:
        present = present & (problem.key_bias != -torch.inf)
        q, k = _fold_bias(q, k, problem.key_bias, problem.scale)
    aligned = -(-q.shape[-1] // _ALIGNMENT) * _ALIGNMENT
    # These kernels leave garbage in the rows that no sequence owns, and in those rows' gradients.
    q, k, v = (
        F.pad(torch.where(rows[:, None, None], x, 0), (0, aligned - x.shape[-1])).contiguous()
        for x, rows in ((q, owned_q), (k, owned_k), (v, owned_k))
    )
    out = kernel(problem._replace(q=q, k=k, v=v, key_bias=None))
    return torch.where(_has_keys(problem, present)[:, None, None], out[..., :width], 0)


def _fold_bias(q: Tensor, k: Tensor, key_bias: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Two channels carry the bias, a rounded part and the rest: in bfloat16 one alone is off by up to 0.06."""
    exact = (key_bias / scale).clamp(_REMOVED, -_REMOVED)
    rounded = exact.to(k.dtype)
    parts = torch.stack([rounded, (exact - rounded).detach().to(k.dtype)], dim=-1)
    return F.pad(q, (0, 2), value=1.0), torch.cat([k, parts[:, None].expand(-1, k.shape[1], -1)], dim=-1)


def _owned(x: Tensor, cu_seqlens: Tensor) -> Tensor:
    return torch.arange(x.shape[0], device=x.device) < cu_seqlens[-1]


def _has_keys(problem: Problem, present: Tensor) -> Tensor:
    """bool (total_q,): whether each query's sequence has a key that is `present` (total_k,)."""
    before = F.pad(present.cumsum(0), (1, 0))[problem.cu_seqlens_k.clamp(0, present.shape[0])]
    rows = torch.arange(problem.q.shape[0], dtype=torch.int32, device=present.device)
    return F.pad(before.diff() > 0, (0, 1))[torch.bucketize(rows, problem.cu_seqlens_q[1:].contiguous(), right=True)]
