"""Launching the Triton attention kernels."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._launch import blocks_of, launch
from .._tuning import with_scratch_memory
from ._problem import NO_LIMIT, Forward, Problem, per_head_zeros, tokens
from ._triton_kernels import attention_backward_keys, attention_backward_queries, attention_forward
from ._triton_keys import prepare_key_bias, rotate_keys
from ._triton_tilings import LONG, offer, tile_widths

_BIAS_BLOCK = 1024
_ROTATED_VALUES = 4096  # by one program
_TMA_ALIGNMENT = 16  # bytes


class _Heads(NamedTuple):
    """q, k, v or dOut, as the kernels find their way in it."""

    values: Tensor
    stride: int  # from token to token; a constant of a model, so it is compiled in
    gaps: tuple[int, int]  # see `find_head`


@functools.lru_cache(maxsize=256)
def _layout(
    shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int
) -> tuple[int, tuple[int, int]] | None:
    """The stride and gaps of a view, or None where the kernels need a copy."""
    *batch, length, heads, head_dim = shape
    if strides[-1] != 1 and head_dim > 1:
        return None
    stride = strides[-3] if length > 1 else heads * head_dim
    sequence_gap = 0
    if batch and batch[0] > 1:
        if length > 1 and 0 < strides[0] < stride:  # each batch size would compile anew
            return None
        sequence_gap = strides[0] - length * stride
    return stride, (sequence_gap * itemsize, strides[-2] * itemsize)


def _heads(x: Tensor) -> _Heads:
    layout = _layout(x.shape, x.stride(), x.element_size())
    return _heads(x.contiguous()) if layout is None else _Heads(x, *layout)


def _is_aligned(x: _Heads) -> bool:
    """Whether every row of every head starts where TMA can read."""
    token_bytes = x.stride * x.values.element_size()
    every_step = x.values.data_ptr() | token_bytes | x.gaps[0] | x.gaps[1]
    return token_bytes > 0 and every_step % _TMA_ALIGNMENT == 0


@functools.cache
def _head_shape(head_dim: int) -> tuple[int, int, int]:
    return head_dim, *tile_widths(head_dim)


def _turning(table: Tensor | None) -> Tensor | None:
    return table if table is not None and table.numel() else None


def _rotated_keys(k: _Heads, table: Tensor) -> _Heads:
    """Rotated here once, since the kernels visit each key again for every block of queries."""
    *batch, length, heads, head_dim = k.values.shape
    rotated = k.values.new_empty(*k.values.shape)
    shape = _head_shape(head_dim)
    block = min(64, _ROTATED_VALUES // shape[1])
    programs = blocks_of(length, block) * heads * (batch[0] if batch else 1)
    launch(
        rotate_keys, programs, k.values, k.gaps, length, table, table.shape[0], rotated,
        STRIDE=k.stride, HEADS=heads, SHAPE=shape, PAIRS=table.shape[1], BLOCK_N=block,
    )  # fmt: skip
    return _heads(rotated)


class _Launcher:
    """The arguments that the three kernels share."""

    def __init__(self, p: Problem) -> None:
        self.problem = p
        self.sequences = p.sequences
        *_, self.heads, self.head_dim = p.q.shape
        self.key_heads = p.k.shape[-2]
        self.total_q = tokens(p.q)
        self.total_k = tokens(p.k)
        self.max_q = min(int(p.max_seqlen_q), self.total_q)
        self.max_k = min(int(p.max_seqlen_k), self.total_k)
        self.has_work = min(self.sequences, self.heads, self.max_q, self.max_k) > 0
        if not self.has_work:
            return
        self.rope_q = _turning(p.rope_q)
        self.rope_k = _turning(p.rope_k)
        self.k = _heads(p.k) if self.rope_k is None else _rotated_keys(_heads(p.k), self.rope_k)
        self.v = _heads(p.v)
        self.bias: Tensor | None = None
        self.live: Tensor | None = None
        if p.key_bias is not None:
            self.bias, self.live = self._prepared(p.key_bias)

    def _prepared(self, key_bias: Tensor) -> tuple[Tensor, Tensor]:
        p = self.problem
        bias = key_bias.new_empty(self.total_k)
        live = key_bias.new_empty(self.sequences, 2, dtype=torch.int32)
        launch(
            prepare_key_bias, self.sequences, key_bias, p.cu_seqlens_k, self.total_k, self.max_k, bias, live,
            WINDOWED=bool(p.windowed), BLOCK_N=_BIAS_BLOCK,
        )  # fmt: skip
        return bias, live

    def _side(self, keys: int) -> int | None:
        """A side of the window, cut to where it cannot overflow an index."""
        return None if keys == NO_LIMIT else min(int(keys), max(self.max_q, self.max_k))

    def run(self, kernel: Any, q: _Heads, d_out: _Heads | None, *tensors: Tensor | None) -> None:
        p, k, v = self.problem, self.k, self.v
        if kernel is attention_backward_keys:
            assert d_out is not None
            block, rows, heads, table = "BLOCK_N", self.max_k, self.key_heads, self.rope_k
            long, visited = self.max_q >= LONG, (q, d_out)
        else:
            block, rows, heads, table = "BLOCK_M", self.max_q, self.heads, self.rope_q
            long, visited = self.max_k >= LONG, (k, v)
        table_rows, pairs, _ = (None, 0, 0) if table is None else table.shape
        strides: tuple[int, ...] = (q.stride, k.stride, v.stride)
        incoming: tuple = ()
        if d_out is not None:
            strides += (d_out.stride,)
            incoming = (d_out.values, d_out.gaps)
        itemsize = q.values.element_size()
        biased = self.bias is not None
        group = self.heads // self.key_heads
        aligned = long and all(map(_is_aligned, visited))
        choices = offer(
            kernel, self.head_dim, itemsize, long, biased, pairs > 0, group > 1, p.windowed, aligned
        )
        (with_scratch_memory(launch) if aligned else launch)(
            kernel,
            lambda settings: blocks_of(rows, settings[block]) * heads * self.sequences,
            q.values, k.values, v.values, q.gaps, k.gaps, v.gaps, self.bias, self.live, p.cu_seqlens_q, p.cu_seqlens_k,
            self.total_q, self.total_k, self.max_q, self.max_k, self._side(p.left), self._side(p.right),
            float(p.scale), table, table_rows, *incoming, *tensors,
            offer=choices,
            STRIDES=strides,
            HEADS=self.heads,
            GROUP=group,
            SHAPE=_head_shape(self.head_dim),
            PAIRS=pairs,
            FOLDED=not biased and itemsize == 2 and float(p.scale) > 0,
        )  # fmt: skip


def forward(p: Problem) -> Forward:
    launcher = _Launcher(p)
    if not launcher.has_work:
        return Forward(p.q.new_zeros(p.q.shape), per_head_zeros(p.q), per_head_zeros(p.q))
    q = _heads(p.q)
    out = p.q.new_empty(*p.q.shape)
    lse = out.new_empty(launcher.heads, launcher.total_q, dtype=torch.float32)
    correction = lse.new_empty(launcher.heads, launcher.total_q)
    launcher.run(attention_forward, q, None, out, lse, correction)
    return Forward(out, lse, correction)


def backward(
    d_out: Tensor,
    out: Tensor,
    lse: Tensor,
    correction: Tensor,
    p: Problem,
    d_lse: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    launcher = _Launcher(p)
    biased = p.key_bias is not None
    if not launcher.has_work:
        d_q, d_k, d_v = (x.new_zeros(x.shape) for x in (p.q, p.k, p.v))
        return d_q, d_k, d_v, lse.new_zeros(launcher.total_k if biased else 0)

    q = _heads(p.q)
    incoming = _heads(d_out)
    rotated = None if launcher.rope_q is None else out.new_empty(*out.shape)
    corrected = out.new_empty(*out.shape) if biased else None
    delta = lse.new_empty(*lse.shape)
    d_q = out.new_empty(*out.shape)
    launcher.run(
        attention_backward_queries, q, incoming,
        d_lse, out.contiguous(), lse, correction, rotated, corrected, delta, d_q,
    )  # fmt: skip

    q = q if rotated is None else _heads(rotated)
    incoming = incoming if corrected is None else _heads(corrected)
    d_k = out.new_empty(*p.k.shape)
    d_v = out.new_empty(*p.k.shape)
    d_bias = lse.new_empty(launcher.key_heads, launcher.total_k) if biased else None
    launcher.run(attention_backward_keys, q, incoming, lse, delta, d_k, d_v, d_bias)
    return d_q, d_k, d_v, lse.new_empty(0) if d_bias is None else d_bias.sum(0)
