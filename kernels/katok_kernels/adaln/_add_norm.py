"""The contract of add_norm: a residual and the norm that follows it, in one pass. adaln is a case of it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import choose, implementation
from .._checks import check_tensor, checked_offsets
from .._library import backward_op, custom_op, differentiable
from . import _reference


class Modulation(NamedTuple):
    """Each sample's factors (B, C), of one dtype."""

    cu_seqlens: Tensor  # int32 (B + 1,)
    shift: Tensor
    scale: Tensor
    gate: Tensor | None = None  # of the update, if there is one


def add_norm(
    x: Tensor,
    update: Tensor | None,
    dtype: torch.dtype,
    modulation: Modulation | None = None,
    *,
    eps: float = 1e-6,
    backend: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Gives `x + gate * update`, like `x`, and its modulated layer norm, in `dtype`.

    Args:
        x, update: (..., C); with a modulation, packed (total, C). Their dtypes may differ.
    """
    if update is not None:
        check_tensor("update", update, x.shape, x)
    cu_seqlens = shift = scale = gate = None
    if modulation is not None:
        cu_seqlens, shift, scale, gate = modulation
        if (gate is None) != (update is None):
            raise ValueError("a modulation must have a gate if there is an update, and only then")
        shape = (cu_seqlens.shape[0] - 1, x.shape[-1])
        for factor in (shift, scale) if gate is None else (shift, scale, gate):
            check_tensor("a modulation", factor, shape, x, shift.dtype)

    backend = choose(backend, x)
    if backend == "reference":
        return _reference.add_norm(x, update, gate, shift, scale, cu_seqlens, eps, dtype)
    stream, normed = fused(x, update, gate, shift, scale, cu_seqlens, eps, dtype, backend)
    return x if update is None else stream, normed


def _fake_forward(x: Tensor, update: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(0 if update is None else x.shape), x.new_empty(x.shape, dtype=rest[-2])


@custom_op("add_norm", fake=_fake_forward)
def fused(
    x: Tensor, update: Tensor | None, gate: Tensor | None, shift: Tensor | None, scale: Tensor | None,
    cu_seqlens: Tensor | None, eps: float, dtype: torch.dtype, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """With no update the stream is `x` itself, which an op may not return. It is then left empty."""
    return implementation("adaln", backend).add_norm_forward(
        x, update, gate, shift, scale, checked_offsets(cu_seqlens, x), eps, dtype
    )


def _fake_backward(
    d_normed: Tensor, d_stream: Tensor | None, stream: Tensor, update: Tensor | None, gate: Tensor | None,
    scale: Tensor | None, cu_seqlens: Tensor | None, eps: float, update_dtype: torch.dtype | None, backend: str,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    d_update = stream.new_empty(0 if update_dtype is None else stream.shape, dtype=update_dtype)
    if scale is None:
        return stream.new_empty(stream.shape), d_update, stream.new_empty(0)
    factors = 2 if gate is None else 3
    return stream.new_empty(stream.shape), d_update, scale.new_empty(factors, *scale.shape)


@backward_op("add_norm_backward", fake=_fake_backward)
def _backward(
    d_normed: Tensor, d_stream: Tensor | None, stream: Tensor, update: Tensor | None, gate: Tensor | None,
    scale: Tensor | None, cu_seqlens: Tensor | None, eps: float, update_dtype: torch.dtype | None, backend: str,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Gives the gradient of x; of the update, if it has a dtype; and of shift, scale and gate, stacked."""
    offsets = checked_offsets(cu_seqlens, stream)
    return implementation("adaln", backend).add_norm_backward(
        d_normed, d_stream, stream, update, gate, scale, offsets, eps, update_dtype
    )


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    x, update, gate, _, scale, cu_seqlens, ctx.eps, ctx.dtype, ctx.backend = inputs
    ctx.set_materialize_grads(False)
    ctx.adds = update is not None
    # An update with no gate has the gradient of x, unless its dtype differs.
    shares_gradient = update is None or (gate is None and update.dtype == x.dtype)
    ctx.update_dtype = None if shares_gradient else update.dtype
    stream = x if update is None else output[0]
    ctx.save_for_backward(stream, None if gate is None else update, gate, scale, cu_seqlens)


def _gradients(ctx: Any, d_stream: Tensor | None, d_normed: Tensor | None) -> tuple:
    stream, update, gate, scale, cu_seqlens = ctx.saved_tensors
    if d_normed is None:
        d_normed = torch.zeros_like(stream, dtype=ctx.dtype)
    d_x, d_update, d_factors = _backward(
        d_normed, d_stream if ctx.adds else None, stream, update, gate, scale, cu_seqlens,
        ctx.eps, ctx.update_dtype, ctx.backend,
    )  # fmt: skip
    if ctx.update_dtype is None:
        d_update = d_x if ctx.adds else None  # type: ignore[assignment]
    d_shift = d_scale = d_gate = None
    if gate is not None:
        d_shift, d_scale, d_gate = d_factors.unbind()
    elif scale is not None:
        d_shift, d_scale = d_factors.unbind()
    return d_x, d_update, d_gate, d_shift, d_scale, None, None, None, None


differentiable("add_norm", _save, _gradients)
