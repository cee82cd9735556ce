"""The matrix product on the C++ kernels. csrc/cpu/matmul.h says what each of its steps does."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from .._native import RopeTable, Rows, call, fields, output, pointer, rows, unit_stride

WIDEST_HEAD = 384  # kColumns in csrc/cpu/matmul.cpp
ACTIVATIONS = {None: 0, "gelu": 1, "abs": 2, "gelu_backward": 3}
_ELEMENTS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


class _Operand(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), *fields(ctypes.c_int64, "stride transposed element"))


class _IndexedRows(ctypes.Structure):
    _fields_ = (("rows", Rows), ("index", ctypes.c_void_p))


class _Product(ctypes.Structure):
    _fields_ = (
        *fields(_Operand, "a b"),
        ("out", _IndexedRows),
        *fields(ctypes.c_int64, "rows columns depth threads accumulates"),
        *fields(ctypes.c_void_p, "bias moments"),
        *fields(_IndexedRows, "shift scale"),
        ("activation", ctypes.c_int64),
        *fields(Rows, "before_gelu after_gelu"),
        ("factor", _IndexedRows),
        ("residual", Rows),
        ("head_gain", ctypes.c_void_p),
        ("head_width", ctypes.c_int64),
        ("rope", RopeTable),
        ("head_eps", ctypes.c_float),
    )


def _stored(x: Tensor) -> tuple[Tensor, bool]:
    """`x` or its transpose, whichever has contiguous rows, and whether that is the transpose."""
    if x.shape[1] > 1 and x.stride(0) == 1 and x.stride(1) != 1:
        return x.T, True
    return unit_stride(x), False


def _operand(x: Tensor, transposed: bool) -> _Operand:
    return _Operand(x.data_ptr(), x.stride(0), transposed, _ELEMENTS[x.dtype])


def indexed(x: Tensor, index: Tensor | None = None) -> _IndexedRows:
    return _IndexedRows(rows(x), pointer(index))


def multiply(
    a: Tensor,
    b: Tensor,
    bias: Tensor | None = None,
    out: Tensor | None = None,
    places: Tensor | None = None,
    **steps: Any,
) -> Tensor:
    """Gives a (M, K) times b (K, N), plus the bias, in float32. K is positive.

    Args:
        out: float32 with contiguous rows, to take the result; with `places` (M,), in those rows.
        steps: further fields of `_Product`. The caller keeps their tensors alive.
    """
    stored_a = _stored(a.float())
    stored_b = _stored(b)
    if bias is not None:
        bias = bias.float().contiguous()
    if out is None:
        out = output(stored_a[0], (a.shape[0], b.shape[1]))
    if not a.shape[0] or not b.shape[1]:
        return out
    product = _Product(
        a=_operand(*stored_a),
        b=_operand(*stored_b),
        out=indexed(out, places),
        rows=a.shape[0],
        columns=b.shape[1],
        depth=a.shape[1],
        threads=torch.get_num_threads(),
        bias=pointer(bias),
        **steps,
    )
    call("matmul", product)
    return out


def moments(x: Tensor, eps: float, centred: bool) -> Tensor:
    """Gives the mean and the inverse deviation of each row of x (M, K), as (M, 2)."""
    out = x.new_empty(x.shape[0], 2)
    call("row_moments", rows(x), *x.shape, centred, float(eps), torch.get_num_threads(), out)
    return out
