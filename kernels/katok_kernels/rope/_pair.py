"""The contract of rope3d_pair: the norm and rotation of queries and keys, in one pass."""

from typing import Any

import torch
from torch import Tensor

from .._backends import choose, implementation
from .._checks import check_tensor
from .._library import backward_op, contiguous, custom_op, differentiable
from ._op import checked_table, rope3d


def rope3d_pair(
    q: Tensor,
    k: Tensor,
    table: Tensor | None,
    q_weight: Tensor,
    k_weight: Tensor,
    *,
    eps: float = 1e-6,
    backend: str | None = None,
) -> tuple[Tensor, Tensor]:
    """`rope3d` on `q` and on `k`, which have one shape and dtype, each with its own norm's weight (D,)."""
    check_tensor("k", k, q.shape, q, q.dtype)
    for weight in (q_weight, k_weight):
        check_tensor("a norm's weight", weight, q.shape[-1:], q, q_weight.dtype)
    backend = choose(backend, q)
    if backend == "reference" or (table is not None and table.requires_grad):
        return (
            rope3d(q, table, norm_weight=q_weight, eps=eps, backend=backend),
            rope3d(k, table, norm_weight=k_weight, eps=eps, backend=backend),
        )
    if table is not None:
        table = checked_table("table", table, q).flatten(0, -3).float()
    return _forward(q, k, table, q_weight, k_weight, eps, backend)


def _like_both(q: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return q.new_empty(q.shape), q.new_empty(q.shape)


def _fake_backward(d_q: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return *_like_both(d_q), d_q.new_empty(2, d_q.shape[-1], dtype=torch.float32)


@custom_op("rope3d_pair", fake=_like_both)
def _forward(
    q: Tensor, k: Tensor, table: Tensor | None, q_weight: Tensor, k_weight: Tensor, eps: float, backend: str
) -> tuple[Tensor, Tensor]:  # fmt: skip
    weights = (q_weight.contiguous(), k_weight.contiguous())
    return implementation("rope", backend).pair_forward((q, k), contiguous(table), weights, eps)


@backward_op("rope3d_pair_backward", fake=_fake_backward)
def _backward(
    d_q: Tensor, d_k: Tensor, q: Tensor, k: Tensor, table: Tensor | None, q_weight: Tensor, k_weight: Tensor,
    eps: float, backend: str,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """The weights' gradients come stacked, as float32 (2, D)."""
    weights = (q_weight.contiguous(), k_weight.contiguous())
    return implementation("rope", backend).pair_backward(
        (d_q, d_k), (q, k), contiguous(table), weights, eps
    )


def _save(ctx: Any, inputs: tuple, output: tuple) -> None:
    *tensors, ctx.eps, ctx.backend = inputs
    ctx.save_for_backward(*tensors)


def _gradients(ctx: Any, d_q: Tensor, d_k: Tensor) -> tuple:
    q, k, table, q_weight, k_weight = ctx.saved_tensors
    d_q, d_k, d_weights = _backward(d_q, d_k, q, k, table, q_weight, k_weight, ctx.eps, ctx.backend)
    return d_q, d_k, None, *d_weights.unbind(), None, None


differentiable("rope3d_pair", _save, _gradients)
