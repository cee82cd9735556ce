"""add_norm and gated_residual on the C++ kernels."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from .._library import as_rows
from .._native import call, fields, output, rows


class _Packed(ctypes.Structure):
    _fields_ = (("cu", ctypes.c_void_p), *fields(ctypes.c_int64, "batch tokens width threads"))


def _run(
    kernel: str,
    cu_seqlens: Tensor | None,
    inputs: Sequence[Tensor | None],
    shapes: Sequence[Sequence[int] | None],
    *settings: float,
) -> list[Tensor]:
    """Gives a float32 output for each shape, and an empty one for each None. With no offsets, all is one sample."""
    wide = [None if x is None else as_rows(x.float()) for x in inputs]
    x = wide[0]
    assert x is not None
    if cu_seqlens is None:
        cu_seqlens = torch.tensor([0, x.shape[0]], dtype=torch.int32, device=x.device)
    outputs = [output(x, (0,) if shape is None else shape) for shape in shapes]
    packed = _Packed(cu_seqlens.data_ptr(), len(cu_seqlens) - 1, *x.shape, torch.get_num_threads())
    # The kernels take a null pointer for whatever is absent.
    sources = [None if each is None else rows(each) for each in wide]
    targets = [None if shape is None else out for shape, out in zip(shapes, outputs, strict=True)]
    call(kernel, packed, *sources, *settings, *targets)
    return outputs


def add_norm_forward(
    x: Tensor, update: Tensor | None, gate: Tensor | None, shift: Tensor | None, scale: Tensor | None,
    cu_seqlens: Tensor | None, eps: float, dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    inputs = (x, update, gate, shift, scale)
    shapes = (None if update is None else x.shape, x.shape)
    stream, normed = _run("add_norm_forward", cu_seqlens, inputs, shapes, float(eps))
    return stream.to(x.dtype), normed.to(dtype)


def add_norm_backward(
    d_normed: Tensor, d_stream: Tensor | None, stream: Tensor, update: Tensor | None, gate: Tensor | None,
    scale: Tensor | None, cu_seqlens: Tensor | None, eps: float, update_dtype: torch.dtype | None,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    inputs = (d_normed, d_stream, stream, update, gate, scale)
    factors = None if scale is None else (2 if gate is None else 3, *scale.shape)
    shapes = (stream.shape, None if update_dtype is None else stream.shape, factors)
    d_x, d_update, d_factors = _run("add_norm_backward", cu_seqlens, inputs, shapes, float(eps))
    return (
        d_x.to(stream.dtype),
        d_update.to(update_dtype or stream.dtype),
        d_factors.to(stream.dtype if scale is None else scale.dtype),
    )


def residual_forward(x: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor) -> Tensor:
    (out,) = _run("gated_residual_forward", cu_seqlens, (x, y, gate), (x.shape,))
    return out.to(x.dtype)


def residual_backward(
    d_out: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor
) -> tuple[Tensor, Tensor]:
    shapes = (y.shape, gate.shape)
    d_y, d_gate = _run("gated_residual_backward", cu_seqlens, (d_out, y, gate), shapes)
    return d_y.to(y.dtype), d_gate.to(gate.dtype)
