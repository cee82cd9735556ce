"""The contract of adaln and gated_residual."""

from typing import Any

import torch
from torch import Tensor

from .._backends import choose, implementation
from .._checks import (
    check_constant,
    check_offset_values,
    check_offsets,
    check_tensor,
    checked_offsets,
)
from .._library import backward_op, custom_op, differentiable
from . import _add_norm, _reference


def adaln(
    x: Tensor,
    shift: Tensor,
    scale: Tensor,
    cu_seqlens: Tensor | None = None,
    *,
    eps: float = 1e-6,
    backend: str | None = None,
) -> Tensor:
    """layer_norm(x) * (1 + scale[sample]) + shift[sample]. Rows after the last offset give zeros.

    Args:
        x: dense (B, N, C); or packed (total, C), with `cu_seqlens`.
        shift, scale: (B, C), of one floating dtype, which may differ from that of `x`.
        cu_seqlens: int32 (B + 1,).

    Returns:
        Like `x`.
    """
    cu_seqlens, backend = _checked(x, "scale", scale, cu_seqlens, backend)
    check_tensor("shift", shift, tuple(scale.shape), x, scale.dtype)
    check_constant("eps", eps)
    rows = x.flatten(0, -2)
    if backend == "reference":
        return _reference.adaln(rows, shift, scale, cu_seqlens, eps).view(x.shape)
    _, out = _add_norm.fused(rows, None, None, shift, scale, cu_seqlens, eps, x.dtype, backend)
    return out if x.ndim == 2 else out.view(x.shape)


def gated_residual(
    x: Tensor,
    y: Tensor,
    gate: Tensor,
    cu_seqlens: Tensor | None = None,
    *,
    backend: str | None = None,
) -> Tensor:
    """x + gate[sample] * y. Rows after the last offset keep `x`.

    Args:
        x, y: dense (B, N, C); or packed (total, C), with `cu_seqlens`. Their dtypes may differ, as under autocast.
        gate: (B, C).
        cu_seqlens: int32 (B + 1,).

    Returns:
        Like `x`.
    """
    cu_seqlens, backend = _checked(x, "gate", gate, cu_seqlens, backend)
    check_tensor("y", y, tuple(x.shape), x)
    if backend == "reference":
        return _reference.gated_residual(x.flatten(0, -2), y.flatten(0, -2), gate, cu_seqlens).view(
            x.shape
        )
    if x.ndim == 2:
        return _residual(x, y, gate, cu_seqlens, backend)
    return _residual(x.flatten(0, 1), y.flatten(0, 1), gate, cu_seqlens, backend).view(x.shape)


def _checked(
    x: Tensor, name: str, per_sample: Tensor, cu_seqlens: Tensor | None, backend: str | None
) -> tuple[Tensor, str]:
    """The offsets, which a dense batch is given here, and the back end."""
    if cu_seqlens is None:
        if getattr(x, "ndim", None) == 2:
            raise ValueError("cu_seqlens must be given for a packed x of shape (total, C)")
        check_tensor("x", x, ("B", "N", "C"))
        check_tensor(name, per_sample, (x.shape[0], x.shape[2]), x)
        samples = torch.arange(x.shape[0] + 1, dtype=torch.int32, device=x.device)
        return samples * x.shape[1], choose(backend, x)
    check_tensor("x", x, ("total", "C"))
    check_tensor(name, per_sample, ("B", x.shape[1]), x)
    check_offsets("cu_seqlens", cu_seqlens, x)
    if cu_seqlens.shape[0] != per_sample.shape[0] + 1:
        raise ValueError(
            f"cu_seqlens has {cu_seqlens.shape[0] - 1} samples, but {name} has {per_sample.shape[0]}"
        )
    backend = choose(backend, x)
    if backend == "reference" and not torch.compiler.is_compiling():
        check_offset_values("cu_seqlens", cu_seqlens, len(x))
    return cu_seqlens, backend


def _like(*tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(x.new_empty(x.shape) for x in tensors)


@custom_op("gated_residual", fake=lambda x, *_: x.new_empty(x.shape))
def _residual(x: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor, backend: str) -> Tensor:
    return implementation("adaln", backend).residual_forward(
        x, y, gate, checked_offsets(cu_seqlens, x)
    )


@backward_op("gated_residual_backward", fake=lambda _, y, gate, *__: _like(y, gate))
def _residual_backward(
    d_out: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    return implementation("adaln", backend).residual_backward(
        d_out, y, gate, checked_offsets(cu_seqlens, y)
    )


def _save_residual(ctx: Any, inputs: tuple, output: Tensor) -> None:
    _, y, gate, cu_seqlens, *ctx.settings = inputs
    ctx.save_for_backward(y, gate, cu_seqlens)


def _residual_gradients(ctx: Any, d_out: Tensor) -> tuple:
    return d_out, *_residual_backward(d_out, *ctx.saved_tensors, *ctx.settings), None, None


differentiable("gated_residual", _save_residual, _residual_gradients)
