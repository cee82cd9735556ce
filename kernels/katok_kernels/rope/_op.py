"""The contract of rope3d and its table."""

from typing import Any

import torch
from torch import Tensor

from .._backends import choose, implementation
from .._checks import check_tensor
from .._library import backward_op, contiguous, custom_op, differentiable
from . import _reference


def rope3d_table(positions: Tensor, head_dim: int, *, theta: float = 10000.0) -> Tensor:
    """The cosines and sines that rotate heads of width `head_dim` to these positions.

    Each axis gets a band of `2 * (head_dim // 6)` channels. Angles are computed in float64.

    Args:
        positions: (..., N, 3), any real (t, h, w).

    Returns:
        float32 (..., N, P, 2): (cos, sin) for each of the `P = 3 * (head_dim // 6)` rotated pairs.
    """
    if positions.ndim < 2 or positions.shape[-1] != 3:
        raise ValueError(f"positions must have shape (..., N, 3), not {tuple(positions.shape)}")
    if head_dim < 1 or not theta > 0:
        raise ValueError(f"head_dim and theta must be positive, not {head_dim} and {theta}")
    band = head_dim // 6
    frequencies = theta ** -(torch.arange(band, dtype=torch.float64, device=positions.device) / band)
    angles = (positions.double()[..., None] * frequencies).flatten(-2)
    return torch.stack([angles.cos(), angles.sin()], dim=-1).float()


def rope3d(
    x: Tensor, table: Tensor | None, *, norm_weight: Tensor | None = None, eps: float = 1e-6, backend: str | None = None
) -> Tensor:
    """An optional RMS norm of each head, then the rotation of adjacent channel pairs, in one pass.

    Args:
        x: (B, N, H, D), or packed (N, H, D).
        table: from `rope3d_table`; (N, P, 2), or (B, N, P, 2) for positions that differ by sample.
            None leaves just the norm.
        norm_weight: (D,), the norm's gain, shared by all heads.

    Returns:
        Like `x`.
    """
    check_tensor("x", x, ("N", "H", "D") if getattr(x, "ndim", None) == 3 else ("B", "N", "H", "D"))
    table = x.new_empty(1, 0, 2) if table is None else checked_table("table", table, x)
    if norm_weight is not None:
        check_tensor("norm_weight", norm_weight, (x.shape[-1],), x)
    backend = choose(backend, x)
    if backend == "reference":
        return _reference.rope3d(x, table, norm_weight, eps)
    weight = None if norm_weight is None else norm_weight.float()
    return _forward(x.flatten(0, -3), table.flatten(0, -3).float(), weight, eps, backend).view(x.shape)


def checked_table(name: str, table: Tensor, x: Tensor) -> Tensor:
    """`table`, once it is known to fit `x` (..., N, H, D), without a batch axis of one."""
    if x.ndim == 4 and getattr(table, "ndim", None) == 4 and table.shape[0] == 1:
        table = table[0]
    tokens = x.shape[:-2] if getattr(table, "ndim", None) == x.ndim else x.shape[-3:-2]
    check_tensor(name, table, (*tokens, 3 * (x.shape[-1] // 6), 2), x)
    return table


@custom_op("rope3d", fake=lambda x, *_: x.new_empty(x.shape))
def _forward(x: Tensor, table: Tensor, weight: Tensor | None, eps: float, backend: str) -> Tensor:
    """x (T, H, D); token `i` uses row `i % rows` of table (rows, P, 2)."""
    return implementation("rope", backend).forward(x, table.contiguous(), contiguous(weight), eps)


@backward_op("rope3d_backward", fake=lambda _, x, table, *__: (x.new_empty(x.shape), table.new_empty(x.shape[-1])))
def _backward(
    d_out: Tensor, x: Tensor, table: Tensor, weight: Tensor | None, eps: float, backend: str
) -> tuple[Tensor, Tensor]:
    return implementation("rope", backend).backward(d_out, x, table.contiguous(), contiguous(weight), eps)


def _save(ctx: Any, inputs: tuple, output: Tensor) -> None:
    *tensors, ctx.eps, ctx.backend = inputs
    ctx.save_for_backward(*tensors)


def _gradients(ctx: Any, d_out: Tensor) -> tuple:
    x, table, weight = ctx.saved_tensors
    d_x, d_weight = _backward(d_out, x, table, weight, ctx.eps, ctx.backend)
    d_table = _reference.table_gradient(d_out, x, table, weight, ctx.eps) if ctx.needs_input_grad[1] else None
    return d_x, d_table, None if weight is None else d_weight, None, None


differentiable("rope3d", _save, _gradients)
