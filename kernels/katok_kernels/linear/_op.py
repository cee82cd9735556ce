"""The contract of linear, and where its kernel is used."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _native
from .._autograd import in_forward_mode
from .._checks import check_tensor
from .._flops import count_flops
from .._library import constant_when_compiled, custom_op, differentiable
from . import _cpu


@constant_when_compiled
def _beats_pytorch() -> bool:
    """With AVX2 the kernel is only level with MKL, which on Intel's processors uses AVX-512 itself."""
    try:
        return _native.isa() == "avx512" and bool(_native.load("cpu_portable").katok_is_amd())
    except OSError:
        return False


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear`, on our kernel where that is the faster. x (..., K); weight (N, K); bias (N,)."""
    suits = x.is_cpu and x.dtype == weight.dtype == torch.float32
    if not suits or torch.is_autocast_enabled("cpu") or in_forward_mode() or not _beats_pytorch():
        return F.linear(x, weight, bias)
    return matmul(x[None].flatten(0, -2), weight.T, bias).view(*x.shape[:-1], weight.shape[0])


@custom_op("matmul", fake=lambda a, b, _: a.new_empty(a.shape[0], b.shape[1]))
def matmul(a: Tensor, b: Tensor, bias: Tensor | None) -> Tensor:
    """a (M, K) times b (K, N), plus bias (N,); float32, on the CPU."""
    check_tensor("a", a, ("M", "K"), dtype=torch.float32)
    check_tensor("b", b, (a.shape[1], "N"), a, torch.float32)
    if bias is not None:
        check_tensor("bias", bias, (b.shape[1],), a, torch.float32)
    if not a.is_cpu:
        raise ValueError(f"a must be on the CPU, not {a.device}")
    return _cpu.matmul(a, b, bias)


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
