"""gelu in Triton, as x * sigmoid(2u). One kernel serves both ways."""

import triton
import triton.language as tl
from torch import Tensor

from .._launch import blocks_of, launch
from .._library import as_rows

_LINEAR = tl.constexpr(1.5957691216057308)
_CUBIC = tl.constexpr(1.5957691216057308 * 0.044715)
_BLOCK = 1024


@triton.jit
def gelu_kernel(X, stride, D_OUT, OUT, CHANNELS: tl.constexpr, BLOCK: tl.constexpr):
    """With D_OUT, the gradient."""
    blocks: tl.constexpr = (CHANNELS + BLOCK - 1) // BLOCK
    row = (tl.program_id(0) // blocks).to(tl.int64)
    channels = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    x = tl.load(X + row * stride + channels, channels < CHANNELS, 0.0).to(tl.float32)
    twice_u = x * (_LINEAR + _CUBIC * x * x)
    small = tl.exp(-tl.abs(twice_u))  # never overflows
    gate = tl.where(twice_u >= 0, 1.0, small) / (1.0 + small)
    if D_OUT is None:
        out = x * gate
    else:
        d_out = tl.load(D_OUT + row * CHANNELS + channels, channels < CHANNELS, 0.0).to(tl.float32)
        out = d_out * (gate + gate * (1.0 - gate) * x * (_LINEAR + 3.0 * _CUBIC * x * x))
    tl.store(OUT + row * CHANNELS + channels, out.to(OUT.dtype.element_ty), channels < CHANNELS)


def _run(x: Tensor, d_out: Tensor | None) -> Tensor:
    out = x.new_empty(*x.shape)
    x = as_rows(x)
    rows, channels = x.shape
    programs = rows * blocks_of(channels, _BLOCK)
    launch(gelu_kernel, programs, x, x.stride(0), d_out, out, CHANNELS=channels, BLOCK=_BLOCK)
    return out


def forward(x: Tensor) -> Tensor:
    return _run(x, None)


def backward(d_out: Tensor, x: Tensor) -> Tensor:
    return _run(x, d_out.contiguous())
