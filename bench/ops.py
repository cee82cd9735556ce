"""Each op at the paper's shapes, beside every peer."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

import katok_kernels as K
from katok_kernels.linear import linear as our_linear

from . import cpu_peers, gpu_peers
from . import plain_ops as plain
from .harness import OURS, Run, Work, check

Op = Callable[..., Tensor | Sequence[Tensor]]


def paper_lengths(count: int, longest: int = 514) -> Tensor:
    """From 200 to 514 with a mean of 366, as the paper's clips have; in proportion for another `longest`."""
    spread = torch.linspace(0, 1, max(2, count))[:count] if count > 1 else torch.tensor([0.49])
    return ((200 + 314 * spread**0.89) * longest / 514).round().long().clamp_min(3)


def _offsets(lengths: Tensor) -> Tensor:
    return F.pad(lengths.cumsum(0), (1, 0)).int()


@dataclass(frozen=True)
class Shapes:
    device: torch.device
    dtype: torch.dtype
    clips: int = 1  # in a batch of the tokenizer's
    tokens: int = 4610
    heads: int = 16
    sequences: int = 32
    longest: int = 514

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, device=self.device, dtype=self.dtype)


def _runner(op: Op, inputs: Sequence[Tensor], backward: bool) -> Run:
    """Gives the outputs; with `backward`, also each input's gradient under fixed output gradients."""
    leaves = [x.detach().requires_grad_(backward) for x in inputs]
    incoming: list[Tensor] = []

    def run() -> list[Tensor]:
        outputs = op(*leaves)
        outputs = [outputs] if isinstance(outputs, Tensor) else list(outputs)
        if not backward:
            return outputs
        if not incoming:
            incoming.extend(
                torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
                for x in outputs
            )
        return [*outputs, *torch.autograd.grad(outputs, leaves, incoming)]

    return run


def both_ways(
    name: str,
    ops: dict[str, Op],
    inputs: Sequence[Tensor],
    flops: float = 0,
    repeats: int = 1,
    passes: float = 3.5,
) -> Iterator[Work]:
    """Forward and backward together count as `passes` forward ones; the default is attention's."""
    tolerance = 1e-3 if inputs[-1].dtype == inputs[0].dtype == torch.float32 else 3e-2
    for backward, label in ((False, "forward"), (True, "forward and backward")):
        contenders = {
            peer: functools.partial(_runner, op, inputs, backward) for peer, op in ops.items()
        }
        needed = flops * passes if backward else flops
        yield Work(f"{name}, {label}", contenders, needed, tolerance=tolerance, repeats=repeats)


def _compiled(op: Op) -> Op:
    """On first use, so that listing the benchmarks costs nothing."""
    compile_once = functools.cache(lambda: torch.compile(op, dynamic=False))
    return lambda *inputs: compile_once()(*inputs)


def _flex(q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
    from torch.nn.attention.flex_attention import flex_attention

    return flex_attention(
        *(x.transpose(1, 2) for x in (q, k, v)), lambda s, b, h, i, j: s + bias[b, j]
    ).transpose(1, 2)


def attention(s: Shapes) -> Iterator[Work]:
    """The decoder's in training, with a key bias; then with none, as at inference; then with `rope=`."""

    def ours(q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
        return K.attention(q, k, v, key_bias=bias)

    qkv = s.normal(3, s.clips, s.tokens, s.heads, 48).unbind()
    bias = torch.rand(s.clips, s.tokens, device=s.device).log()
    sizes = f"{s.clips}×{s.tokens:,} tokens, {s.heads} heads of 48"
    flops = 4 * s.clips * s.heads * s.tokens**2 * 48
    libraries = gpu_peers.dense(s.device)

    ops = {
        OURS: ours,
        "SDPA with a mask": plain.sdpa,
        "SDPA with the KV trick": plain.sdpa_kv_trick,
        "eager": plain.eager_attention,
        "torch.compile": _compiled(plain.sdpa_kv_trick),
        "FlexAttention": _compiled(_flex),
    }
    for name, peer in libraries.items():
        ops[f"{name} with the KV trick"] = functools.partial(plain.kv_trick, peer)
    forward, backward = both_ways(f"attention with key bias, {sizes}", ops, (*qkv, bias), flops)
    cpu_peers.add_engines(forward, *qkv, bias)
    yield from (forward, backward)

    ops = {OURS: K.attention, "SDPA": plain.sdpa, **libraries}
    forward, backward = both_ways(f"attention, {sizes}", ops, qkv, flops)
    cpu_peers.add_engines(forward, *qkv)
    yield from (forward, backward)

    table = K.rope3d_table(32 * torch.rand(s.tokens, 3, device=s.device), 48)
    eager = functools.partial(plain.sdpa_with_rope, table=table)
    ours_with_rope = functools.partial(K.attention, rope=table)
    ops = {OURS: ours_with_rope, "SDPA": eager, "torch.compile": _compiled(eager)}
    yield from both_ways(f"attention with rope, {sizes}", ops, qkv, flops)


def varlen_attention(s: Shapes) -> Iterator[Work]:
    lengths = paper_lengths(s.sequences, s.longest)
    sizes = lengths.tolist()
    cu_seqlens = _offsets(lengths).to(s.device)
    real = (torch.arange(s.longest) < lengths[:, None]).to(s.device)
    inputs = s.normal(3, int(lengths.sum()), s.heads, 72).unbind()

    def ours(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return K.varlen_attention(q, k, v, cu_seqlens, cu_seqlens, s.longest, s.longest)

    def padded(backward: bool, op: Op) -> Run:
        """Its inputs are padded beforehand, as a padded model's would be. So its results have other shapes."""
        dense = [
            s.normal(s.sequences, s.longest, s.heads, 72).index_put_((real,), x) for x in inputs
        ]
        check(
            "padded SDPA",
            op(*dense, real)[real],
            ours(*inputs),
            1e-3 if s.dtype == torch.float32 else 3e-2,
        )
        return _runner(lambda *qkv: op(*qkv, real), dense, backward)

    loop = functools.partial(plain.sdpa_loop, lengths=sizes)
    ops = {OURS: ours, "a loop of SDPA calls": loop, **gpu_peers.packed(sizes, s.device)}
    name = f"varlen attention, {s.sequences} lengths from {int(lengths.min())} to {s.longest}, {s.heads} heads of 72"
    for backward, work in enumerate(
        both_ways(name, ops, inputs, 4 * s.heads * 72 * int(lengths.square().sum()))
    ):
        work.contenders["padded SDPA"] = functools.partial(padded, bool(backward), plain.sdpa)
        work.self_checked = ("padded SDPA",)
        yield work


def _with_peers(
    name: str, ours: Op, eager: Op, inputs: Sequence[Tensor], repeats: int
) -> Iterator[Work]:
    return both_ways(
        name,
        {OURS: ours, "eager": eager, "torch.compile": _compiled(eager)},
        inputs,
        repeats=repeats,
    )


def gumbel_gate(s: Shapes) -> Iterator[Work]:
    logits, gumbel = s.normal(2, s.sequences, s.longest, 2).float()
    mu, logvar, noise = s.normal(3, s.sequences, s.longest, 64).float()
    ours = functools.partial(K.gumbel_gate, tau=0.5, registers=2, gumbel=gumbel, noise=noise)
    eager = functools.partial(plain.gumbel_gate, gumbel=gumbel, noise=noise)
    return _with_peers(
        f"gumbel_gate, {s.sequences}×{s.longest}×64", ours, eager, (logits, mu, logvar), 20
    )


def rope3d(s: Shapes) -> Iterator[Work]:
    table = K.rope3d_table(32 * torch.rand(s.tokens, 3, device=s.device), 48)
    return _with_peers(
        f"rope3d with norm, {s.clips}×{s.tokens:,} tokens, {s.heads} heads of 48",
        lambda x, weight: K.rope3d(x, table, norm_weight=weight),
        lambda x, weight: plain.rope_with_norm(x, table, weight),
        (s.normal(s.clips, s.tokens, s.heads, 48), s.normal(48).float()),
        10,
    )


def modulation(s: Shapes) -> Iterator[Work]:
    lengths = paper_lengths(s.sequences, s.longest).to(s.device)
    sample = torch.repeat_interleave(lengths)
    x, y = s.normal(2, len(sample), 1152)
    shift, scale = s.normal(2, s.sequences, 1152)
    for name, inputs in (("adaln", (x, shift, scale)), ("gated_residual", (x, y, scale))):
        ours = functools.partial(getattr(K, name), cu_seqlens=_offsets(lengths))
        eager = functools.partial(getattr(plain, name), sample=sample)
        yield from _with_peers(f"{name}, {len(x):,}×1152", ours, eager, inputs, 3)


def gelu(s: Shapes) -> Iterator[Work]:
    inputs = (s.normal(s.clips * s.tokens, 3072),)
    return _with_peers(f"gelu, {s.clips * s.tokens:,}×3072", K.gelu, plain.gelu, inputs, 3)


def linear(s: Shapes) -> Iterator[Work]:
    inputs = s.normal(s.clips * s.tokens, 768), s.normal(3072, 768), s.normal(3072)
    ops = {OURS: our_linear, "eager": F.linear}
    if s.device.type == "cpu":
        ops["oneDNN"] = plain.onednn_linear
    name = f"linear, {s.clips * s.tokens:,}×768 to 3072"
    return both_ways(name, ops, inputs, 2 * inputs[0].numel() * 3072, repeats=3, passes=3)


def compaction(s: Shapes) -> Iterator[Work]:
    logits = s.normal(s.sequences, s.longest, 2).float() + torch.tensor(
        [0.8, 0], device=s.device
    )  # keeps 71%
    mu = s.normal(s.sequences, s.longest, 64)

    def ours(x: Tensor) -> tuple[Tensor, Tensor]:
        packed, index, _ = K.gate_compact(logits, x)
        return packed, K.expand(packed, index, x.shape)

    def eager(x: Tensor) -> tuple[Tensor, Tensor]:
        index = (logits[..., 0] >= logits[..., 1]).flatten().nonzero()[:, 0]
        packed = x.flatten(0, 1).index_select(0, index)
        return packed, torch.zeros_like(x).flatten(0, 1).index_copy_(0, index, packed).view_as(x)

    return _with_peers(
        f"gate_compact and expand, {s.sequences}×{s.longest}×64", ours, eager, (mu,), 20
    )


FAMILIES = {
    family.__name__: family
    for family in (
        attention,
        varlen_attention,
        gumbel_gate,
        rope3d,
        modulation,
        gelu,
        linear,
        compaction,
    )
}


def attention_memory(s: Shapes, sizes: Sequence[int]) -> Iterator[Work]:
    """Forward and backward, with the bias gradient, up to the queries of the paper's 512×512×32."""
    for tokens in sizes:
        inputs = *s.normal(3, 1, tokens, 4, 48), torch.zeros(1, tokens, device=s.device)
        run = functools.partial(
            _runner, lambda q, k, v, bias: K.attention(q, k, v, key_bias=bias), inputs, True
        )
        yield Work(f"attention's memory, {tokens:,} tokens, 4 heads of 48", {OURS: run})
