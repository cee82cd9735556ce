"""The specification of rope3d."""

import torch
from torch import Tensor

from .._precision import widen


def _normed(x: Tensor, weight: Tensor | None, eps: float) -> Tensor:
    x = widen(x)
    if weight is None:
        return x
    return x * torch.rsqrt(x.square().mean(-1, keepdim=True) + eps) * weight


def _split_pairs(x: Tensor, pairs: int, interleaved: bool) -> tuple[Tensor, Tensor]:
    if interleaved:
        return x[..., 0 : 2 * pairs : 2], x[..., 1 : 2 * pairs : 2]
    return x[..., :pairs], x[..., pairs : 2 * pairs]


def rope3d(
    x: Tensor, table: Tensor | None, norm_weight: Tensor | None, eps: float, interleaved: bool
) -> Tensor:
    """x (..., N, H, D); table (..., N, P, 2); norm_weight (D,)."""
    y = _normed(x, norm_weight, eps)
    if table is None:
        return y.to(x.dtype, copy=True)
    pairs = table.shape[-2]
    cos, sin = table.unsqueeze(-3).unbind(-1)
    u, v = _split_pairs(y, pairs, interleaved)
    rotated = torch.stack(
        [u * cos - v * sin, u * sin + v * cos], dim=-1 if interleaved else -2
    ).flatten(-2)
    return torch.cat([rotated, y[..., 2 * pairs :]], dim=-1).to(x.dtype)


def table_gradient(
    d_out: Tensor,
    x: Tensor,
    table: Tensor,
    norm_weight: Tensor | None,
    eps: float,
    interleaved: bool,
) -> Tensor:
    """The gradient for learned positions, which is too rare to fuse. x (T, H, D); table (rows, P, 2)."""
    rows, pairs = table.shape[:2]
    u, v = _split_pairs(_normed(x, norm_weight, eps), pairs, interleaved)
    d_u, d_v = _split_pairs(widen(d_out), pairs, interleaved)
    per_token = torch.stack([d_u * u + d_v * v, d_v * u - d_u * v], dim=-1).sum(1)
    return per_token.view(x.shape[0] // max(1, rows), *table.shape).sum(0)
