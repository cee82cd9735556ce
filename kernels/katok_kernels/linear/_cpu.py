"""The matrix product on the C++ kernels. csrc/cpu/matmul.h says what each of its steps does.

A product leaves the caches cold, and each PyTorch call after it then takes some tens of microseconds. So this works on
addresses and strides, and makes no views.
"""

import struct
from typing import NamedTuple

import torch
from torch import Tensor

from .._library import as_rows
from .._native import Rows, call, call_with_bytes, output, pointer, table_fields

WIDEST_HEAD = 384  # kColumns in csrc/cpu/matmul.cpp
_ACTIVATIONS = {None: 0, "gelu": 1, "abs": 2, "gelu_backward": 3}
_ELEMENTS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}

_OPERAND = "P3q"
_ROWS = "Pq"
_INDEXED = _ROWS + "P"
_PRODUCT = struct.Struct(
    f"{2 * _OPERAND} {_INDEXED} 5q 2P {2 * _INDEXED} q {2 * _ROWS} {_INDEXED} {_ROWS} Pq P2q f0q"
)

Indexed = tuple[Tensor, Tensor | None]  # rows, and which of them each row of the product takes


class Steps(NamedTuple):
    """What the kernel does before and after the product. Tensors of rows have been through `in_rows`."""

    places: Tensor | None = None  # int64 (M,): the rows of `out` that take the result
    accumulates: bool = False
    moments: Tensor | None = None
    shift: Indexed | None = None
    scale: Indexed | None = None
    activation: str | None = None
    before_gelu: Tensor | None = None
    after_gelu: Tensor | None = None
    factor: Indexed | None = None
    residual: Tensor | None = None
    head_gain: Tensor | None = None
    rope: Tensor | None = None
    head_eps: float = 0.0


_NO_STEPS = Steps()


def in_rows(x: Tensor) -> Tensor:
    """Gives x (..., C) as it is if it is contiguous, and otherwise as a matrix of contiguous rows."""
    return x if x.is_contiguous() else as_rows(x)


def in_floats(x: Tensor) -> Tensor:
    """Gives `x` as contiguous float32."""
    return x if x.dtype is torch.float32 and x.is_contiguous() else x.float().contiguous()


def _rows(x: Tensor | None) -> tuple[int, int]:
    if x is None:
        return 0, 0
    return x.data_ptr(), x.stride(0) if x.ndim == 2 else x.shape[-1]


def _indexed(given: Indexed | None) -> tuple[int, int, int]:
    if given is None:
        return 0, 0, 0
    x, index = given
    return *_rows(x), pointer(index)


def _stored(x: Tensor) -> tuple[Tensor, bool]:
    """`x` or its transpose, whichever has contiguous rows, and whether that is the transpose."""
    if x.ndim == 2 and x.stride(0) == 1 and x.stride(1) != 1 and x.shape[1] > 1:
        return x.T, True
    return in_rows(x), False


def project(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    out: Tensor | None = None,
    steps: Steps = _NO_STEPS,
) -> Tensor:
    """Gives x (..., K) times the transpose of weight (N, K), plus the bias, in float32. K is positive.

    Args:
        out: float32 with contiguous rows, to take the result.
    """
    columns, depth = weight.shape
    a, a_is_transposed = _stored(x if x.dtype is torch.float32 else x.float())
    b, b_is_upright = _stored(weight)
    if bias is not None:
        bias = in_floats(bias)
    if out is None:
        out = output(a, (*x.shape[:-1], columns))
    rows = x.numel() // depth
    if not rows or not columns:
        return out
    gain = steps.head_gain
    product = _PRODUCT.pack(
        *_rows(a), a_is_transposed, _ELEMENTS[a.dtype],
        *_rows(b), not b_is_upright, _ELEMENTS[b.dtype],
        *_indexed((out, steps.places)),
        rows, columns, depth, torch.get_num_threads(), steps.accumulates,
        pointer(bias), pointer(steps.moments), *_indexed(steps.shift), *_indexed(steps.scale),
        _ACTIVATIONS[steps.activation], *_rows(steps.before_gelu), *_rows(steps.after_gelu),
        *_indexed(steps.factor), *_rows(steps.residual),
        pointer(gain), 0 if gain is None else len(gain), *table_fields(steps.rope), steps.head_eps,
    )  # fmt: skip
    call_with_bytes("matmul", product)
    return out


def moments(x: Tensor, eps: float, centred: bool) -> Tensor:
    """Gives the mean and the inverse deviation of each of the M rows of contiguous x (..., K), as (M, 2)."""
    rows = x.shape[:-1].numel()
    out = x.new_empty(rows, 2)
    threads = torch.get_num_threads()
    call("row_moments", Rows(*_rows(x)), rows, x.shape[-1], centred, float(eps), threads, out)
    return out
