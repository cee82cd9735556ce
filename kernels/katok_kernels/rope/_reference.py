"""The specification of rope3d."""

import torch
from torch import Tensor

from .._precision import widen


def rms_norm(x: Tensor, weight: Tensor, eps: float) -> Tensor:
    return x * torch.rsqrt(x.square().mean(-1, keepdim=True) + eps) * weight


def split_pairs(x: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    return x[..., 0 : 2 * pairs : 2], x[..., 1 : 2 * pairs : 2]


def rope3d(x: Tensor, table: Tensor, norm_weight: Tensor | None = None, eps: float = 1e-6) -> Tensor:
    """x (..., N, H, D); table (..., N, P, 2); norm_weight (D,)."""
    y = widen(x) if norm_weight is None else rms_norm(widen(x), norm_weight, eps)
    pairs = table.shape[-2]
    cos, sin = table.unsqueeze(-3).unbind(-1)
    u, v = split_pairs(y, pairs)
    rotated = torch.stack([u * cos - v * sin, u * sin + v * cos], dim=-1).flatten(-2)
    return torch.cat([rotated, y[..., 2 * pairs :]], dim=-1).to(x.dtype)


def table_gradient(d_out: Tensor, x: Tensor, table: Tensor, norm_weight: Tensor | None, eps: float) -> Tensor:
    """The gradient for learned positions, which is too rare to fuse. x (T, H, D); table (rows, P, 2)."""
    y = widen(x) if norm_weight is None else rms_norm(widen(x), norm_weight, eps)
    (u, v), (du, dv) = split_pairs(y, table.shape[1]), split_pairs(widen(d_out), table.shape[1])
    per_token = torch.stack([du * u + dv * v, dv * u - du * v], dim=-1).sum(1)
    return per_token.view(x.shape[0] // max(1, table.shape[0]), *table.shape).sum(0)
