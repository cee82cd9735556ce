"""Attention on the C++ kernels, which compute in float32."""

import ctypes

import torch
from torch import Tensor

from .._native import Heads, RopeTable, call, fields, float_rows, heads, output, pointer, rope_table
from ._problem import Problem


class _Problem(ctypes.Structure):
    _fields_ = (
        *fields(Heads, "q k v out"),
        *fields(ctypes.c_void_p, "lse key_bias"),
        *fields(RopeTable, "rope_q rope_k"),
        *fields(ctypes.c_void_p, "cu_q cu_k"),
        *fields(ctypes.c_int64, "batch heads head_dim total_q total_k threads"),
        ("scale", ctypes.c_float),
    )


class _Gradients(ctypes.Structure):
    _fields_ = (*fields(Heads, "d_out d_q d_k d_v"), ("d_bias", ctypes.c_void_p))


def _widened(p: Problem) -> Problem:
    return p._replace(q=float_rows(p.q), k=float_rows(p.k), v=float_rows(p.v))


def _problem(p: Problem, out: Tensor, lse: Tensor) -> _Problem:
    return _Problem(
        *map(heads, (p.q, p.k, p.v, out)),
        *map(pointer, (lse, p.key_bias)),
        *map(rope_table, (p.rope_q, p.rope_k)),
        *map(pointer, (p.cu_seqlens_q, p.cu_seqlens_k)),
        *(len(p.cu_seqlens_q) - 1, *p.q.shape[1:], len(p.q), len(p.k), torch.get_num_threads()),
        p.scale,
    )


def forward(problem: Problem) -> tuple[Tensor, Tensor]:
    p = _widened(problem)
    out, lse = output(p.q, p.q.shape), p.q.new_zeros(p.q.shape[1], len(p.q))
    call("attention_forward", _problem(p, out, lse))
    return out.to(problem.q.dtype), lse


def backward(d_out: Tensor, out: Tensor, lse: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    p, d_out, out = _widened(problem), float_rows(d_out), float_rows(out)
    d_q, d_k, d_v = (output(x, x.shape) for x in (p.q, p.k, p.v))
    d_bias = p.k.new_zeros(p.k.shape[1], len(p.k))
    call("attention_backward", _problem(p, out, lse), _Gradients(*map(heads, (d_out, d_q, d_k, d_v)), pointer(d_bias)))
    dtype = problem.q.dtype
    return d_q.to(dtype), d_k.to(dtype), d_v.to(dtype), d_bias.sum(0)
