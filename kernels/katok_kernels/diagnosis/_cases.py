"""A call of each op, as the models make it, and the back ends that can take it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends import COMMON, HALF_ONLY, OUTSIDE, BackendUnavailable, backends
from ..adaln._op import adaln, gated_residual
from ..attention._op import attention, varlen_attention
from ..compact._op import compact, expand, gate_compact
from ..gate._op import gumbel_gate
from ..gelu._op import gelu
from ..internal import Modulation, add_norm, join, rope3d_pair
from ..linear._op import matmul
from ..rope._op import rope3d, rope3d_table

_ON_DEVICE = {"cpu": ("cpu",), "cuda": ("triton", "cuda", *OUTSIDE)}
_TOKENIZER_HEAD = 48
_GENERATOR_HEAD = 72
_LATENT_CHANNELS = 64


@dataclass(frozen=True)
class Sizes:
    """The defaults are the paper's, for one clip in the tokenizer and one device's share in the generator."""

    clips: int = 1
    tokens: int = 4610  # of a clip, in the decoder
    heads: int = 16
    sequences: int = 32
    longest: int = 514


class Case(NamedTuple):
    op: str
    shape: str
    call: Callable[..., Any]  # of the back end and the inputs
    inputs: Sequence[Tensor]  # each gets a gradient
    offered: tuple[str, ...] = COMMON


class Draws:
    """Seeded random tensors on a device. Torch's own generator is left alone."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device = device
        self.dtype = dtype
        self._random = torch.Generator(device).manual_seed(0)

    def floats(self, *shape: int) -> Tensor:
        """In float32, which the models keep for biases, gains and the gate."""
        return torch.randn(shape, generator=self._random, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        return self.floats(*shape).to(self.dtype)


def _offsets(s: Sizes, device: torch.device) -> tuple[Tensor, int]:
    """Of sequences from two fifths of the longest up to it, and their total."""
    lengths = torch.linspace(s.longest, 0.4 * s.longest, s.sequences).int()
    return F.pad(lengths.cumsum(0), (1, 0)).int().to(device), int(lengths.sum())


def _attention(s: Sizes, draw: Draws) -> Iterator[Case]:
    offered = (*COMMON, *OUTSIDE)
    table = rope3d_table(8 * draw.floats(s.tokens, 3), _TOKENIZER_HEAD)
    cu_seqlens, total = _offsets(s, draw.device)

    def plain(backend: str, *qkv: Tensor) -> Tensor:
        return attention(*qkv, backend=backend)

    def biased(backend: str, q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
        return attention(q, k, v, key_bias=bias, rope=table, backend=backend)

    def packed(backend: str, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        lengths = cu_seqlens, cu_seqlens, s.longest, s.longest
        return varlen_attention(q, k, v, *lengths, backend=backend)

    def causal(backend: str, *qkv: Tensor) -> Tensor:
        return attention(*qkv, causal=True, backend=backend)

    # q, k and v are views of one projection, as in the models.
    qkv = draw.normal(s.clips, s.tokens, 3, s.heads, _TOKENIZER_HEAD).unbind(2)
    shape = f"{s.clips}×{s.tokens}×{s.heads}×{_TOKENIZER_HEAD}"
    yield Case("attention", shape, plain, qkv, offered)
    bias = F.logsigmoid(3 * draw.floats(s.clips, s.tokens))
    yield Case("attention with bias and rope", shape, biased, (*qkv, bias), offered)

    qkv = draw.normal(total, 3, s.heads, _GENERATOR_HEAD).unbind(1)
    yield Case("varlen_attention", f"{total}×{s.heads}×{_GENERATOR_HEAD}", packed, qkv, offered)

    q = draw.normal(s.clips, s.longest, s.heads, 64)
    k, v = draw.normal(2, s.clips, s.longest, s.heads // 2, 64)
    yield Case("causal grouped attention", _shape(q), causal, (q, k, v), offered)


def _shape(x: Tensor) -> str:
    return "×".join(map(str, x.shape))


def _block_ops(s: Sizes, draw: Draws) -> Iterator[Case]:
    table = rope3d_table(8 * draw.floats(s.tokens, 3), _TOKENIZER_HEAD)
    heads = draw.normal(s.clips, s.tokens, s.heads, _TOKENIZER_HEAD)
    yield Case(
        "rope3d",
        _shape(heads),
        lambda backend, x, gain: rope3d(x, table, norm_weight=gain, backend=backend),
        (heads, draw.floats(_TOKENIZER_HEAD)),
    )
    hidden = draw.normal(s.clips, s.tokens, 4 * s.heads * _TOKENIZER_HEAD)
    yield Case("gelu", _shape(hidden), lambda backend, x: gelu(x, backend=backend), (hidden,))

    cu_seqlens, total = _offsets(s, draw.device)
    x, y = draw.normal(2, total, s.heads * _GENERATOR_HEAD)
    shift, scale, gate = draw.normal(s.sequences, 3, s.heads * _GENERATOR_HEAD).unbind(1)
    yield Case(
        "adaln",
        _shape(x),
        lambda backend, x, shift, scale: adaln(x, shift, scale, cu_seqlens, backend=backend),
        (x, shift, scale),
    )
    yield Case(
        "gated_residual",
        _shape(x),
        lambda backend, x, y, gate: gated_residual(x, y, gate, cu_seqlens, backend=backend),
        (x, y, gate),
    )


def _fusions(s: Sizes, draw: Draws) -> Iterator[Case]:
    """The ops that only katok's own blocks use. Their residual stream is in float32."""
    cu_seqlens, total = _offsets(s, draw.device)
    table = rope3d_table(8 * draw.floats(s.tokens, 3), _TOKENIZER_HEAD)
    order = draw.floats(s.clips * s.tokens).argsort()

    def normed(backend: str, x: Tensor, update: Tensor, *factors: Tensor) -> tuple[Tensor, ...]:
        modulation = Modulation(cu_seqlens, *factors) if factors else None
        return add_norm(x, update, update.dtype, modulation, backend=backend)

    def turned(backend: str, q: Tensor, k: Tensor, *gains: Tensor) -> tuple[Tensor, ...]:
        return rope3d_pair(q, k, table, *gains, backend=backend)

    def joined(backend: str, k: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        first_k, second_k = k.flatten(0, 1).tensor_split([s.longest])
        first_v, second_v = v.flatten(0, 1).tensor_split([s.longest])
        return join((first_k, first_v), (second_k, second_v), order, backend=backend)

    x = draw.floats(s.clips, s.tokens, s.heads * _TOKENIZER_HEAD)
    yield Case("add_norm", _shape(x), normed, (x, draw.normal(*x.shape)))
    x = draw.floats(total, s.heads * _GENERATOR_HEAD)
    factors = draw.normal(s.sequences, 3, x.shape[1]).unbind(1)
    yield Case("add_norm with modulation", _shape(x), normed, (x, draw.normal(*x.shape), *factors))

    q, k, v = draw.normal(s.clips, s.tokens, 3, s.heads, _TOKENIZER_HEAD).unbind(2)
    yield Case("rope3d_pair", _shape(q), turned, (q, k, *draw.floats(2, _TOKENIZER_HEAD)))
    yield Case("join", _shape(k), joined, (k, v))


def _gate_ops(s: Sizes, draw: Draws) -> Iterator[Case]:
    logits, gumbel = draw.floats(2, s.sequences, s.longest, 2)
    mu, logvar, noise = draw.normal(3, s.sequences, s.longest, _LATENT_CHANNELS)

    def gate(backend: str, logits: Tensor, mu: Tensor, logvar: Tensor) -> tuple[Tensor, ...]:
        # With a floor, a last bit could put a mask on its other side.
        return gumbel_gate(
            logits, mu, logvar, 2.0, registers=2, floor=0, gumbel=gumbel, noise=noise, backend=backend
        )  # fmt: skip

    def gated(backend: str, x: Tensor) -> tuple[Tensor, ...]:
        return gate_compact(logits, x, registers=2, backend=backend)

    def there_and_back(backend: str, x: Tensor) -> tuple[Tensor, ...]:
        packed, index, cu_seqlens = compact(x, logits[..., 0] > 0, backend=backend)
        return packed, index, cu_seqlens, expand(packed, index, x.shape, backend=backend)

    yield Case("gumbel_gate", _shape(mu), gate, (logits, mu, logvar))
    yield Case("gate_compact", _shape(mu), gated, (mu,), (*COMMON, "cuda"))
    yield Case("compact and expand", _shape(mu), there_and_back, (mu,), (*COMMON, "cuda"))


def _linear(s: Sizes, draw: Draws) -> Iterator[Case]:
    """The matmul that the models use on AMD's processors."""

    def linear(backend: str, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        return F.linear(x, weight, bias) if backend == "reference" else matmul(x, weight.T, bias)

    if draw.device.type == "cpu" and draw.dtype == torch.float32:
        width = s.heads * _TOKENIZER_HEAD
        x = draw.normal(s.clips * s.tokens, width)
        yield Case("linear", _shape(x), linear, (x, draw.normal(width, width), draw.normal(width)))


def cases(sizes: Sizes, device: torch.device, dtype: torch.dtype) -> Iterator[Case]:
    draw = Draws(device, dtype)
    for family in (_attention, _block_ops, _fusions, _gate_ops, _linear):
        yield from family(sizes, draw)


def kernels_for(device: torch.device, dtype: torch.dtype, only: str | None) -> list[str]:
    """The back ends, other than the reference, that take such tensors here; or `only`, if it does."""
    names = [
        name for name in _ON_DEVICE[device.type] if dtype != torch.float32 or name not in HALF_ONLY
    ]
    if only is None:
        return [name for name, status in backends(*names).items() if status]
    if not (status := backends(only)[only]):
        raise BackendUnavailable(f"backend {only!r} is unavailable: {status.detail}")
    return [only] if only in (*names, "reference") else []


def runner(case: Case, backend: str, backward: bool) -> Callable[[], list[list[Tensor]]]:
    """A function that gives the outputs and, with `backward`, the gradients under fixed output gradients."""
    leaves = [x.detach().requires_grad_(backward) for x in case.inputs]
    incoming: list[Tensor] = []

    def run() -> list[list[Tensor]]:
        result = case.call(backend, *leaves)
        outputs = [result] if isinstance(result, Tensor) else list(result)
        if not backward:
            return [outputs]
        moving = [out for out in outputs if out.requires_grad]
        if not incoming:
            draw = Draws(leaves[0].device, torch.bfloat16)  # values that every dtype holds
            incoming.extend(draw.normal(*out.shape).to(out.dtype) for out in moving)
        return [outputs, list(torch.autograd.grad(moving, leaves, incoming))]

    return run


def one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
