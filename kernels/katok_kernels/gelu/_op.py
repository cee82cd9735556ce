"""The contract of gelu."""

from typing import Any

from torch import Tensor

from .._backends import choose, implementation
from .._checks import check_tensor
from .._library import backward_op, custom_op, differentiable
from . import _reference


def gelu(x: Tensor, *, backend: str | None = None) -> Tensor:
    """The tanh form of GELU, on x (..., C)."""
    check_tensor("x", x, ("size",) * max(1, getattr(x, "ndim", 1)))
    backend = choose(backend, x)
    if backend == "reference":
        return _reference.gelu(x)
    return _forward(x, backend)


@custom_op("gelu", fake=lambda x, _: x.new_empty(x.shape))
def _forward(x: Tensor, backend: str) -> Tensor:
    return implementation("gelu", backend).forward(x)


@backward_op("gelu_backward", fake=lambda _, x, __: x.new_empty(x.shape))
def _backward(d_out: Tensor, x: Tensor, backend: str) -> Tensor:
    return implementation("gelu", backend).backward(d_out, x)


def _save(ctx: Any, inputs: tuple, output: Tensor) -> None:
    x, ctx.backend = inputs
    ctx.save_for_backward(x)


def _gradients(ctx: Any, d_out: Tensor) -> tuple:
    return _backward(d_out, ctx.saved_tensors[0], ctx.backend), None


differentiable("gelu", _save, _gradients)
