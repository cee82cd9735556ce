"""gelu on the C++ kernels."""

import torch
from torch import Tensor

from .._library import as_rows
from .._native import call, output, rows


def _run(kernel: str, *inputs: Tensor) -> Tensor:
    wide = [as_rows(x.float()) for x in inputs]
    out = output(wide[0], inputs[0].shape)
    call(kernel, *map(rows, wide), *wide[0].shape, torch.get_num_threads(), out)
    return out.to(inputs[0].dtype)


def forward(x: Tensor) -> Tensor:
    return _run("gelu_forward", x)


def backward(d_out: Tensor, x: Tensor) -> Tensor:
    return _run("gelu_backward", x, d_out)
