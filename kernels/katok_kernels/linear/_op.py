"""The contract of linear, and where its kernel is used."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _native
from .._autograd import in_forward_mode, transformed
from .._backends import KERNEL_DTYPES
from .._checks import check_tensor
from .._chip import lacks_arithmetic
from .._flops import count_flops
from .._library import PLAIN_TYPES, as_rows, constant_when_compiled, custom_op, differentiable
from .._precision import autocast_dtype
from . import _cpu


@constant_when_compiled
def kernel_is_fast() -> bool:
    """The portable build is no match for the BLAS that PyTorch brings."""
    try:
        return _native.isa() != "portable"
    except OSError:
        return False


def is_plain(x: Tensor) -> bool:
    """Whether the kernel can read `x`. A subclass, such as a quantised weight, has a `linear` of its own."""
    return type(x) in PLAIN_TYPES and x.is_cpu and x.dtype in KERNEL_DTYPES


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` by the fastest route. x (..., K); weight (N, K); bias (N,).

    A processor with no arithmetic for a half-precision dtype computes in float32. There `x` may be float32 while the
    weights are not, and the result is like `x`.
    """
    if not x.is_cpu or weight.dtype not in KERNEL_DTYPES:
        return F.linear(x, weight, bias)
    autocast = autocast_dtype(x)
    dtype = autocast or x.dtype
    if dtype != torch.float32 and not lacks_arithmetic(dtype):
        return F.linear(x, weight, bias)
    if autocast:
        x = x.to(dtype)
        weight = weight.to(dtype)
        bias = None if bias is None else bias.to(dtype)

    plain = is_plain(x) and is_plain(weight)
    if plain and kernel_is_fast() and not in_forward_mode() and not transformed():
        out = matmul(as_rows(x), weight.T, bias)
        # As with `F.linear`, a matrix's result is no view. FSDP warns of a model that returns one.
        return out if x.ndim == 2 else out.view(*x.shape[:-1], weight.shape[0])
    if x.dtype == weight.dtype and (dtype == torch.float32 or not plain):
        return F.linear(x, weight, bias)
    with torch.autocast("cpu", enabled=False):
        return F.linear(x.float(), weight.float(), None if bias is None else bias.float()).to(dtype)


@custom_op("matmul", fake=lambda a, b, _: a.new_empty(a.shape[0], b.shape[1]))
def matmul(a: Tensor, b: Tensor, bias: Tensor | None) -> Tensor:
    """a (M, K) times b (K, N), plus bias (N,), on the CPU. It is computed in float32, and given in `a`'s dtype."""
    check_tensor("a", a, ("M", "K"))
    check_tensor("b", b, (a.shape[1], "N"), a)
    if bias is not None:
        check_tensor("bias", bias, (b.shape[1],), a)
    if not a.is_cpu:
        raise ValueError(f"a must be on the CPU, not {a.device}")
    if a.dtype not in KERNEL_DTYPES or b.dtype not in KERNEL_DTYPES:
        raise ValueError(f"a and b must be float32 or narrower, not {a.dtype} and {b.dtype}")
    if not a.shape[1]:
        out = a.new_zeros(a.shape[0], b.shape[1])
        return out if bias is None else out.copy_(bias)
    return _cpu.project(a, b.T, bias).to(a.dtype)


def _save(ctx: Any, inputs: tuple, output: Tensor) -> None:
    a, b, _ = inputs
    wants_a, wants_b = ctx.needs_input_grad[:2]
    ctx.save_for_backward(a if wants_b else None, b if wants_a else None)


def _gradients(ctx: Any, d_out: Tensor) -> tuple:
    """b is a weight's transpose, so its gradient is laid out as one, and is not copied again."""
    a, b = ctx.saved_tensors
    return (
        None if b is None else matmul(d_out, b.T, None),
        None if a is None else matmul(d_out.T, a, None).T,
        d_out.sum(0) if ctx.needs_input_grad[2] else None,
    )


differentiable("matmul", _save, _gradients)
count_flops("matmul", lambda a, b, bias: 2 * a.shape[0] * a.shape[1] * b.shape[1])
