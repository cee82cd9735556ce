"""The custom op that runs our own attention kernels."""

from typing import Any

import torch
from torch import Tensor

from .._backends import implementation
from .._checks import check_offset_values
from .._library import backward_op, contiguous, custom_op, differentiable
from ._problem import Problem


def attend(problem: Problem, backend: str) -> Tensor:
    return _forward(*problem, backend)[0]


def _prepared(p: Problem) -> Problem:
    check_offset_values("cu_seqlens_q", p.cu_seqlens_q, len(p.q), p.max_seqlen_q)
    check_offset_values("cu_seqlens_k", p.cu_seqlens_k, len(p.k), p.max_seqlen_k)
    return p._replace(
        key_bias=contiguous(p.key_bias),
        rope_q=contiguous(p.rope_q),
        rope_k=contiguous(p.rope_k),
        cu_seqlens_q=p.cu_seqlens_q.contiguous(),
        cu_seqlens_k=p.cu_seqlens_k.contiguous(),
    )


def _fake_forward(q: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return q.new_empty(q.shape), q.new_empty(q.shape[1], q.shape[0], dtype=torch.float32)


def _fake_backward(d_out: Tensor, out: Tensor, lse: Tensor, q: Tensor, k: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return q.new_empty(q.shape), k.new_empty(k.shape), k.new_empty(k.shape), lse.new_empty(k.shape[0])


# An op's schema is flat, so these two spell out the fields of Problem.
@custom_op("attention", fake=_fake_forward)
def _forward(
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, rope_q: Tensor | None, rope_k: Tensor | None,
    cu_q: Tensor, cu_k: Tensor, max_q: int, max_k: int, scale: float, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The output, and the base-2 logarithm of each softmax denominator, (H, total_q)."""
    problem = Problem(q, k, v, key_bias, rope_q, rope_k, cu_q, cu_k, max_q, max_k, scale)
    return implementation("attention", backend).forward(_prepared(problem))


@backward_op("attention_backward", fake=_fake_backward)
def _backward(
    d_out: Tensor, out: Tensor, lse: Tensor,
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, rope_q: Tensor | None, rope_k: Tensor | None,
    cu_q: Tensor, cu_k: Tensor, max_q: int, max_k: int, scale: float, backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    problem = Problem(q, k, v, key_bias, rope_q, rope_k, cu_q, cu_k, max_q, max_k, scale)
    return implementation("attention", backend).backward(d_out, out, lse.contiguous(), _prepared(problem))


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*output, *inputs[:8])
    ctx.settings = inputs[8:]
    ctx.mark_non_differentiable(output[1])


def _gradients(ctx: Any, d_out: Tensor, _: Tensor) -> tuple:
    d_q, d_k, d_v, d_bias = _backward(d_out, *ctx.saved_tensors, *ctx.settings)
    return d_q, d_k, d_v, d_bias if ctx.needs_input_grad[3] else None, *[None] * 8


differentiable("attention", _save, _gradients)
