"""One small call of each op, for the tests that apply to all."""

import torch

import katok_kernels as K
from katok_kernels import internal


def _offsets(x):
    return torch.arange(3, dtype=torch.int32, device=x.device) * (x.shape[0] // 2)


def _table(x):
    return K.rope3d_table(torch.arange(3.0 * x.shape[-3], device=x.device).view(-1, 3), x.shape[-1])


def _there_and_back(backend, x, logits):
    packed, index, _ = K.compact(
        x, logits[..., 0] > 0, count=x.shape[0] * x.shape[1], backend=backend
    )
    return K.expand(packed * 2, index, x.shape, backend=backend)


HEADS = (6, 2, 12)
CASES = {
    "attention": (
        lambda b, q, k, v, bias: K.attention(q, k, v, key_bias=bias, rope=_table(q), backend=b),
        [(2, *HEADS)] * 3 + [(2, 6)],
    ),
    "varlen_attention": (
        lambda b, q, k, v, bias: K.varlen_attention(
            q, k, v, _offsets(q), _offsets(k), 6, 6, key_bias=bias, backend=b
        ),
        [HEADS] * 3 + [(6,)],
    ),
    "causal_attention": (
        lambda b, q, k, v, bias: K.attention(
            q, k, v, key_bias=bias, causal=True, return_lse=True, backend=b
        ),
        [(2, 5, 4, 10), (2, 6, 2, 10), (2, 6, 2, 10), (2, 6)],
    ),
    "windowed_varlen_attention": (
        lambda b, q, k, v: K.varlen_attention(
            q, k, v, _offsets(q), _offsets(k), 3, 4, window_size=(1, 1), backend=b
        ),
        [(6, 2, 12), (8, 1, 12), (8, 1, 12)],
    ),
    "rope3d_halves": (
        lambda b, x: K.rope3d(x, _table(x)[:, :5], interleaved=False, backend=b),
        [HEADS],
    ),
    "dense_adaln": (
        lambda b, x, shift, scale: K.adaln(x, shift, scale, backend=b),
        [(2, 3, 8), (2, 8), (2, 8)],
    ),
    "rope3d": (
        lambda b, x, weight: K.rope3d(x, _table(x), norm_weight=weight, backend=b),
        [HEADS, (12,)],
    ),
    "gumbel_gate": (
        lambda b, logits, mu, logvar: tuple(
            K.gumbel_gate(
                logits,
                mu,
                logvar,
                0.8,
                gumbel=logits.detach().flip(1),
                noise=mu.detach().flip(1),
                backend=b,
            )
        ),
        [(2, 6, 2), (2, 6, 4), (2, 6, 4)],
    ),
    "gelu": (lambda b, x: K.gelu(x, backend=b), [(2, 6, 4)]),
    "compact": (_there_and_back, [(2, 6, 4), (2, 6, 2)]),
    "gate_compact": (
        lambda b, mu, logits: K.gate_compact(logits, mu, count=12, backend=b),
        [(2, 6, 4), (2, 6, 2)],
    ),
    "adaln": (
        lambda b, x, shift, scale: K.adaln(x, shift, scale, _offsets(x), backend=b),
        [(6, 8), (2, 8), (2, 8)],
    ),
    "add_norm": (
        lambda b, x, y, *factors: internal.add_norm(
            x, y, x.dtype, internal.Modulation(_offsets(x), *factors), backend=b
        ),
        [(6, 8), (6, 8), (2, 8), (2, 8), (2, 8)],
    ),
    "rope3d_pair": (
        lambda b, q, k, *weights: internal.rope3d_pair(q, k, _table(q), *weights, backend=b),
        [HEADS, HEADS, (12,), (12,)],
    ),
    "join": (
        lambda b, *x: internal.join(
            x[:2], x[2:], torch.arange(9, device=x[0].device).roll(4), backend=b
        ),
        [HEADS, HEADS, (3, 2, 12), (3, 2, 12)],
    ),
    "gated_residual": (
        lambda b, x, y, gate: K.gated_residual(x, y, gate, _offsets(x), backend=b),
        [(6, 8), (6, 8), (2, 8)],
    ),
}


def case(name, target):
    op, shapes = CASES[name]
    return lambda *inputs: op(target.backend, *inputs), [
        torch.randn(shape, device=target.device) for shape in shapes
    ]
