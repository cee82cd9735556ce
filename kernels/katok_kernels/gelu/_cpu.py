"""gelu on the C++ kernels."""

import torch
from torch import Tensor

from .._native import call, float_rows, output, rows


def _run(kernel: str, *inputs: Tensor) -> Tensor:
    wide = [float_rows(x) for x in inputs]
    out = output(wide[0], wide[0].shape)
    call(kernel, *map(rows, wide), *out.shape, torch.get_num_threads(), out)
    return out.to(inputs[0].dtype)


def forward(x: Tensor) -> Tensor:
    return _run("gelu_forward", x)


def backward(d_out: Tensor, x: Tensor) -> Tensor:
    return _run("gelu_backward", x, d_out)
