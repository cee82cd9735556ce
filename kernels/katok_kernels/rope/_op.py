"""The contract of rope3d and its table."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import choose, implementation
from .._checks import check_constant, check_tensor
from .._library import backward_op, contiguous, custom_op, differentiable
from . import _reference


def rope3d_table(
    positions: Tensor, head_dim: int, *, theta: float = 10000.0, bands: Sequence[int] | None = None
) -> Tensor:
    """The cosines and sines that rotate heads of width `head_dim` to these positions.

    Each axis turns a band of channels. Pair `j` of a band of `n` pairs turns by `position * theta^(-j / n)`.
    Angles are computed in float64.

    Args:
        positions: (..., N, 3), any real (t, h, w). With `bands`, the last axis has an entry for each band.
        bands: the channels of each axis; even numbers that add up to `head_dim` or less.
            By default each of three axes gets `2 * (head_dim // 6)`.

    Returns:
        float32 (..., N, P, 2): (cos, sin) for each of the `P = sum(bands) / 2` rotated pairs.
    """
    if head_dim < 1 or not theta > 0:
        raise ValueError(f"head_dim and theta must be positive, not {head_dim} and {theta}")
    if bands is None:
        bands = (2 * (head_dim // 6),) * 3
    elif not bands or sum(bands) > head_dim or any(band < 0 or band % 2 for band in bands):
        raise ValueError(
            f"bands must be even numbers of channels that add up to at most {head_dim}, not {bands}"
        )
    if positions.ndim < 2 or positions.shape[-1] != len(bands):
        raise ValueError(
            f"positions must have shape (..., N, {len(bands)}), not {tuple(positions.shape)}"
        )

    positions = positions.double()
    if all(band == bands[0] for band in bands):  # one product serves all axes
        angles = (positions[..., None] * _frequencies(bands[0], theta, positions)).flatten(-2)
    else:
        by_axis = [
            positions[..., axis, None] * _frequencies(band, theta, positions)
            for axis, band in enumerate(bands)
        ]
        angles = torch.cat(by_axis, dim=-1)
    return torch.stack([angles.cos(), angles.sin()], dim=-1).float()


def _frequencies(band: int, theta: float, like: Tensor) -> Tensor:
    pairs = band // 2
    return theta ** -(torch.arange(pairs, dtype=like.dtype, device=like.device) / pairs)


def rope3d(
    x: Tensor,
    table: Tensor | None,
    *,
    norm_weight: Tensor | None = None,
    eps: float = 1e-6,
    interleaved: bool = True,
    backend: str | None = None,
) -> Tensor:
    """An optional RMS norm of each head, then the rotation of its first `2 * P` channels, in one pass.

    Args:
        x: (B, N, H, D), or packed (N, H, D).
        table: (cos, sin) for any `P <= D / 2` pairs, as from `rope3d_table`. It is (N, P, 2), or (B, N, P, 2) for
            positions that differ by sample. None leaves just the norm.
        norm_weight: (D,), the norm's gain, shared by all heads.
        interleaved: whether adjacent channels pair up. If not, channel `i` pairs with `i + P`, as in Llama.

    Returns:
        Like `x`.
    """
    check_tensor("x", x, ("N", "H", "D") if getattr(x, "ndim", None) == 3 else ("B", "N", "H", "D"))
    table = None if table is None else checked_table("table", table, x)
    if norm_weight is not None:
        check_tensor("norm_weight", norm_weight, (x.shape[-1],), x)
        check_constant("eps", eps)
    backend = choose(backend, x)
    if backend == "reference":
        return _reference.rope3d(x, table, norm_weight, eps, interleaved)
    weight = None if norm_weight is None else norm_weight.float()
    flat_table = None if table is None else table.flatten(0, -3).float()
    return _forward(x, flat_table, weight, eps, interleaved, backend)


def checked_table(name: str, table: Tensor, x: Tensor) -> Tensor:
    """`table`, once it is known to fit `x` (..., N, H, D), without a batch axis of one."""
    if x.ndim == 4 and getattr(table, "ndim", None) == 4 and table.shape[0] == 1:
        table = table[0]
    tokens = x.shape[:-2] if getattr(table, "ndim", None) == x.ndim else x.shape[-3:-2]
    check_tensor(name, table, (*tokens, "P", 2), x)
    if 2 * table.shape[-2] > x.shape[-1]:
        raise ValueError(
            f"{name} has {table.shape[-2]} pairs, but a head has only {x.shape[-1]} channels"
        )
    return table


@custom_op("rope3d", fake=lambda x, *_: x.new_empty(x.shape))
def _forward(
    x: Tensor,
    table: Tensor | None,
    weight: Tensor | None,
    eps: float,
    interleaved: bool,
    backend: str,
) -> Tensor:
    """x (..., H, D); token `i` uses row `i % rows` of table (rows, P, 2)."""
    return implementation("rope", backend).forward(
        x, contiguous(table), contiguous(weight), eps, interleaved
    )


def _fake_backward(
    d_out: Tensor, x: Tensor, table: Tensor | None, weight: Tensor | None, *_: Any
) -> tuple[Tensor, Tensor]:
    channels = 0 if weight is None else x.shape[-1]
    return x.new_empty(x.shape), x.new_empty(channels, dtype=torch.float32)


@backward_op("rope3d_backward", fake=_fake_backward)
def _backward(
    d_out: Tensor,
    x: Tensor,
    table: Tensor | None,
    weight: Tensor | None,
    eps: float,
    interleaved: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    return implementation("rope", backend).backward(
        d_out, x, contiguous(table), contiguous(weight), eps, interleaved
    )


def _save(ctx: Any, inputs: tuple, output: Tensor) -> None:
    *tensors, ctx.eps, ctx.interleaved, ctx.backend = inputs
    ctx.save_for_backward(*tensors)


def _gradients(ctx: Any, d_out: Tensor) -> tuple:
    x, table, weight = ctx.saved_tensors
    d_x, d_weight = _backward(d_out, x, table, weight, ctx.eps, ctx.interleaved, ctx.backend)
    d_table = None
    if table is not None and ctx.needs_input_grad[1]:
        d_table = _reference.table_gradient(
            d_out.flatten(0, -3), x.flatten(0, -3), table, weight, ctx.eps, ctx.interleaved
        )
    return d_x, d_table, None if weight is None else d_weight, None, None, None


differentiable("rope3d", _save, _gradients)
