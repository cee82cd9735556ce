"""gelu on the C++ kernels."""

import torch
from torch import Tensor

from .._library import as_rows
from .._native import call, output, rows


def _run(x: Tensor, d_out: Tensor | None) -> Tensor:
    """The kernel reads and writes bfloat16 itself, since a hidden layer is too large to copy in float32."""
    bfloat16 = x.dtype == torch.bfloat16
    dtype = x.dtype if bfloat16 else torch.float32
    given = [None if each is None else as_rows(each.to(dtype)) for each in (x, d_out)]
    assert given[0] is not None
    out = output(given[0], x.shape)
    sources = [None if each is None else rows(each) for each in given]
    call("gelu", *sources, *given[0].shape, bfloat16, torch.get_num_threads(), out)
    return out.to(x.dtype)


def forward(x: Tensor) -> Tensor:
    return _run(x, None)


def backward(d_out: Tensor, x: Tensor) -> Tensor:
    return _run(x, d_out)
