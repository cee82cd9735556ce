"""The contract of join."""

from typing import Any

import torch
from torch import Tensor

from .._backends import choose, implementation
from .._checks import check_tensor
from .._library import backward_op, custom_op, differentiable
from . import _reference


def join(
    first: tuple[Tensor, Tensor],
    second: tuple[Tensor, Tensor],
    order: Tensor,
    *,
    backend: str | None = None,
) -> tuple[Tensor, Tensor]:
    """`torch.cat([first, second])[order]`, for keys and for values, in one pass.

    Args:
        first, second: each stream's keys and values, (rows, H, D).
        order: int64, a permutation of both streams' rows.
    """
    k, v = first
    check_tensor("the first values", v, k.shape, k, k.dtype)
    for x in second:
        check_tensor("the second stream", x, (second[0].shape[0], *k.shape[1:]), k, k.dtype)
    check_tensor("order", order, (k.shape[0] + second[0].shape[0],), k, torch.int64)
    backend = choose(backend, k)
    if backend == "reference":
        return _reference.join(k, second[0], order), _reference.join(v, second[1], order)
    return _join(*first, *second, order, backend)


def _pair_of(like: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    shape = (rows, *like.shape[1:])
    return like.new_empty(shape), like.new_empty(shape)


def _streams_of(k: Tensor, first_rows: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return *_pair_of(k, first_rows), *_pair_of(k, k.shape[0] - first_rows)


@custom_op("join", fake=lambda k, *rest: _pair_of(k, rest[3].shape[0]))
def _join(
    k: Tensor, v: Tensor, second_k: Tensor, second_v: Tensor, order: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    joint = _pair_of(k, order.shape[0])
    implementation("join", backend).join((k, v, second_k, second_v), joint, order.contiguous())
    return joint


@backward_op("join_backward", fake=lambda d_k, d_v, order, rows, _: _streams_of(d_k, rows))
def _split(
    d_k: Tensor, d_v: Tensor, order: Tensor, first_rows: int, backend: str
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    streams = _streams_of(d_k, first_rows)
    joint = (d_k.contiguous(), d_v.contiguous())
    implementation("join", backend).split(streams, joint, order.contiguous())
    return streams


def _save(ctx: Any, inputs: tuple, output: tuple) -> None:
    k, *_, order, ctx.backend = inputs
    ctx.first_rows = k.shape[0]
    ctx.save_for_backward(order)


def _gradients(ctx: Any, d_k: Tensor, d_v: Tensor) -> tuple:
    return *_split(d_k, d_v, ctx.saved_tensors[0], ctx.first_rows, ctx.backend), None, None


differentiable("join", _save, _gradients)
