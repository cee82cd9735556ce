"""An MLP with GELU on a CPU. It takes as many rows at a time as keep the hidden layer in cache.

As with `fused_linear`, a caller first asks `takes`.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._checks import check_tensor
from .._library import as_rows
from .._native import output
from ._cpu import Steps, project
from ._fused import Normed, PerSample, fused_linear

_CACHED_VALUES = 3 << 20

Layer = tuple[Tensor, Tensor]  # a weight and its bias


def _parts(x: Tensor, hidden_width: int, buffers: int) -> Iterator[tuple[slice, Tensor]]:
    """Splits the rows of x evenly. Each span comes with the same scratch, (buffers, its rows, hidden_width)."""
    count = x.shape[0]
    parts = max(1, math.ceil(count * hidden_width / _CACHED_VALUES))
    step = max(1, math.ceil(count / parts))
    scratch = output(x, (buffers, step, hidden_width))
    for start in range(0, count, step):
        yield slice(start, start + step), scratch[:, : count - start]


def fused_mlp(x: Normed, up: Layer, down: Layer, gate: PerSample | None = None) -> Tensor:
    """Gives the stream that `x` is the norm of, plus `gate * down(gelu(up(x)))`. It has no gradient."""
    if x.moments.shape[0] * up[0].shape[0] <= _CACHED_VALUES:
        hidden = fused_linear(x, *up, activation="gelu")
        return fused_linear(hidden, *down, factor=gate, residual=x.x)
    stream = as_rows(x.x)
    out = output(stream, stream.shape)
    for span, (hidden,) in _parts(stream, up[0].shape[0], 1):
        fused_linear(x.part(span), *up, activation="gelu", out=hidden)
        factor = None if gate is None else gate.part(span)
        fused_linear(hidden, *down, factor=factor, residual=stream[span], out=out[span])
    return out.view(x.x.shape)


def mlp(x: Tensor, up: Layer, down: Layer) -> Tensor:
    """Gives `down(gelu(up(x)))` for float32 x (..., C). Of the hidden layer, it saves only GELU's input."""
    check_tensor("x", x, x.shape, dtype=torch.float32)
    width = x.shape[-1]
    for weight, bias in (up, down):
        check_tensor("a weight", weight, ("N", width), x)
        width = weight.shape[0]
        check_tensor("a bias", bias, (width,), x)
    return _MLP.apply(as_rows(x), *up, *down).view(*x.shape[:-1], width)


class _MLP(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, up: Tensor, up_bias: Tensor, down: Tensor, down_bias: Tensor
    ) -> Tensor:
        before_gelu = output(x, (x.shape[0], up.shape[0]))
        out = output(x, (x.shape[0], down.shape[0]))
        for span, (hidden,) in _parts(x, up.shape[0], 1):
            steps = Steps(activation="gelu", before_gelu=before_gelu[span])
            project(x[span], up, up_bias, hidden, steps)
            project(hidden, down, down_bias, out[span])
        ctx.save_for_backward(x, before_gelu, up, down)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, before_gelu, up, down = ctx.saved_tensors
        wants_x, wants_up, _, wants_down, _ = ctx.needs_input_grad
        before_gelu = before_gelu.contiguous()  # a hook may have stored it in another layout
        d_out = as_rows(d_out)
        fresh = output if x.shape[0] else Tensor.new_zeros
        d_x = output(x, x.shape) if wants_x else None
        d_up = fresh(x, up.shape) if wants_up else None
        d_down = fresh(x, down.shape) if wants_down else None
        d_up_bias = x.new_zeros(up.shape[0])

        for span, (hidden, d_before) in _parts(x, up.shape[0], 2):
            # One pass takes the gradient through GELU, and computes GELU's output again.
            steps = Steps(
                activation="gelu_backward", before_gelu=before_gelu[span], after_gelu=hidden
            )
            project(d_out[span], down.T, None, d_before, steps)
            d_up_bias += d_before.sum(0)
            summing = Steps(accumulates=span.start > 0)
            if d_x is not None:
                project(d_before, up.T, None, d_x[span])
            if d_up is not None:
                project(d_before.T, x[span].T, None, d_up, summing)
            if d_down is not None:
                project(d_out[span].T, hidden.T, None, d_down, summing)
        return d_x, d_up, d_up_bias, d_down, d_out.sum(0)
