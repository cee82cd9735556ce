"""The custom op that runs our own attention kernels."""

import math
from typing import Any

import torch
from torch import Tensor

from .._backends import implementation
from .._checks import check_offset_values
from .._flops import count_flops
from .._library import Route, backward_op, contiguous, custom_op, differentiable, route_of
from ._problem import BIAS_KNEE, Forward, Problem, per_head_zeros, tokens

_TENSOR_FIELDS = 8  # Problem starts with its tensors
_BIAS, _ROPE_Q, _ROPE_K = (Problem._fields.index(name) for name in ("key_bias", "rope_q", "rope_k"))
_LN2 = math.log(2)


def attend(problem: Problem, backend: str) -> Forward:
    return Forward._make(_forward(*problem, backend))


def output_alone(problem: Problem, backend: str) -> Tensor:
    """`attend(...).out`. Where nothing will ask for the lse, the C++ kernel keeps none."""
    if backend != "cpu" or route_of(problem[:_TENSOR_FIELDS]) is not Route.BARE:
        return attend(problem, backend).out
    problem = _problem(*problem)
    _check_offsets(problem)
    return implementation("attention", backend).attend(problem)


def natural_lse(result: Forward) -> Tensor:
    """(H, total_q): the natural logarithm of each softmax denominator, and -inf for a query with no key."""
    lse = result.lse * _LN2
    value = lse.detach()
    unbent = (BIAS_KNEE + 4 * (value - BIAS_KNEE)).clamp_min(torch.finfo(value.dtype).min)
    lse = torch.minimum(value, unbent) + (
        lse - value
    )  # the second term is zero, and carries the gradient
    return torch.where(result.correction == 0, -torch.inf, lse)


def _problem(*fields: Any) -> Problem:
    """The op's arguments, in the layout that the kernels read. q, k and v may be any views."""
    for x in fields[_BIAS:_TENSOR_FIELDS]:
        if x is not None and not x.is_contiguous():
            small = map(contiguous, fields[_BIAS:_TENSOR_FIELDS])
            return Problem._make((*fields[:_BIAS], *small, *fields[_TENSOR_FIELDS:]))
    return Problem._make(fields)


def _check_offsets(p: Problem) -> None:
    if p.cu_seqlens_q is None or p.cu_seqlens_k is None or not p.cu_seqlens_q.is_cpu:
        return
    of_queries = (p.q.shape[0], p.max_seqlen_q)
    of_keys = (p.k.shape[0], p.max_seqlen_k)
    check_offset_values("cu_seqlens_q", p.cu_seqlens_q, *of_queries)
    if p.cu_seqlens_k is not p.cu_seqlens_q or of_keys != of_queries:
        check_offset_values("cu_seqlens_k", p.cu_seqlens_k, *of_keys)


def _fake_forward(q: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return q.new_empty(q.shape), per_head_zeros(q), per_head_zeros(q)


def _fake_backward(
    d_out: Tensor,
    d_lse: Tensor | None,
    out: Tensor,
    lse: Tensor,
    correction: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    key_bias: Tensor | None,
    *_: Any,
) -> tuple[Tensor, ...]:
    return (
        q.new_empty(q.shape),
        k.new_empty(k.shape),
        k.new_empty(k.shape),
        lse.new_empty(0 if key_bias is None else tokens(k)),
    )


# An op's schema is flat, so these two spell out the fields of Problem and Forward.
@custom_op("attention", fake=_fake_forward)
def _forward(
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, rope_q: Tensor | None, rope_k: Tensor | None,
    cu_q: Tensor | None, cu_k: Tensor | None, max_q: int, max_k: int,
    scale: float, left: int, right: int, backend: str,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    problem = _problem(
        q, k, v, key_bias, rope_q, rope_k, cu_q, cu_k, max_q, max_k, scale, left, right
    )
    _check_offsets(problem)
    return implementation("attention", backend).forward(problem)


@backward_op("attention_backward", fake=_fake_backward)
def _backward(
    d_out: Tensor, d_lse: Tensor | None, out: Tensor, lse: Tensor, correction: Tensor,
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, rope_q: Tensor | None, rope_k: Tensor | None,
    cu_q: Tensor | None, cu_k: Tensor | None, max_q: int, max_k: int,
    scale: float, left: int, right: int, backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    problem = _problem(
        q, k, v, key_bias, rope_q, rope_k, cu_q, cu_k, max_q, max_k, scale, left, right
    )
    _check_offsets(problem)
    result = Forward(out, lse.contiguous(), correction.contiguous())
    return implementation("attention", backend).backward(d_out, *result, problem, contiguous(d_lse))


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.save_for_backward(*output, *inputs[:_TENSOR_FIELDS])
    ctx.settings = inputs[_TENSOR_FIELDS:]
    ctx.mark_non_differentiable(Forward(*output).correction)
    ctx.set_materialize_grads(False)  # the lse is seldom used, and its zeros would cost a launch


def _gradients(ctx: Any, d_out: Tensor | None, d_lse: Tensor | None, _: None) -> tuple:
    wanted = ctx.needs_input_grad
    # A table that is known to be learned is applied before the op. Only nested transforms can hide one.
    if wanted[_ROPE_Q] or wanted[_ROPE_K]:
        raise RuntimeError(
            "rope= has no gradient in an outer torch.func transform; rotate with rope3d first"
        )
    out, *saved = ctx.saved_tensors
    if d_out is None:
        d_out = torch.zeros_like(out)
    d_q, d_k, d_v, d_bias = _backward(d_out, d_lse, out, *saved, *ctx.settings)
    gradients = (d_q, d_k, d_v, d_bias if wanted[_BIAS] else None)
    return gradients + (None,) * (len(Problem._fields) + 1 - len(gradients))


def _matmul_flops(*arguments: Any) -> int:
    """Of one product over every score. As in PyTorch's own formulas, masked scores count too."""
    p = Problem(*arguments[:-1])
    if p.cu_seqlens_q is None or p.cu_seqlens_k is None or type(p.q) is not Tensor or p.q.is_meta:
        scores = (
            tokens(p.q) * p.max_seqlen_k
        )  # a bound, where there are offsets that cannot be read
    else:
        scores = int((p.cu_seqlens_q.diff().long() * p.cu_seqlens_k.diff()).sum())
    return 2 * scores * p.q.shape[-2] * p.q.shape[-1]


differentiable("attention", _save, _gradients)
count_flops("attention", lambda *arguments: 2 * _matmul_flops(*arguments))
count_flops(
    "attention_backward", lambda d_out, d_lse, out, lse, correction, *rest: 5 * _matmul_flops(*rest)
)
