"""The ops as a careful user would write them in plain PyTorch. These are the peers, so they are written to be fast."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor


def sdpa(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None = None,
    scale: float | None = None,
    causal: bool = False,
) -> Tensor:
    """(B, N, H, D) in and out. mask: (B, Nk), a bias or bool."""
    if mask is not None:
        mask = (mask.to(q.dtype) if mask.is_floating_point() else mask)[:, None, None]
    q, k, v = (x.transpose(1, 2) for x in (q, k, v))
    return F.scaled_dot_product_attention(q, k, v, mask, is_causal=causal, scale=scale).transpose(
        1, 2
    )


def with_bias_channel(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The fused kernels want one head width for q, k and v. Only a GPU's want a multiple of 8."""
    width = q.shape[-1]
    spare = 1 if q.is_cpu else 8 - width % 8
    column = F.pad((bias.clamp_min(-1e4) * width**0.5).to(k.dtype)[..., None, None], (0, spare - 1))
    wide_k = torch.cat([k, column.expand(*k.shape[:3], spare)], dim=-1)
    return F.pad(q, (0, spare), value=1.0), wide_k, F.pad(v, (0, spare))


def kv_trick(
    attend: Callable[..., Tensor], q: Tensor, k: Tensor, v: Tensor, bias: Tensor
) -> Tensor:
    """The paper's route."""
    width = q.shape[-1]
    return attend(*with_bias_channel(q, k, v, bias), scale=width**-0.5)[..., :width]


def sdpa_loop(q: Tensor, k: Tensor, v: Tensor, lengths: list[int]) -> Tensor:
    """Packed sequences (total, H, D), with a call for each."""
    parts = zip(*(x[None].split(lengths, dim=1) for x in (q, k, v)), strict=True)
    return torch.cat([sdpa(*part).squeeze(0) for part in parts])


def sdpa_kv_trick(q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
    return kv_trick(sdpa, q, k, v, bias)


def eager_attention(q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
    scores = torch.einsum("bqhd,bkhd->bhqk", q * q.shape[-1] ** -0.5, k) + bias[:, None, None].to(
        q.dtype
    )
    return torch.einsum("bhqk,bkhd->bqhd", scores.softmax(-1), v)


def _rotated(x: Tensor, table: Tensor) -> Tensor:
    """x (..., N, H, D), with D a multiple of 6. The result is in float32."""
    u, v = x.float().unflatten(-1, (-1, 2)).unbind(-1)
    cos, sin = table.unsqueeze(-3).unbind(-1)
    return torch.stack([u * cos - v * sin, u * sin + v * cos], dim=-1).flatten(-2)


def rope_with_norm(x: Tensor, table: Tensor, weight: Tensor) -> Tensor:
    return _rotated(F.rms_norm(x.float(), x.shape[-1:], weight.float(), 1e-6), table).to(x.dtype)


def sdpa_with_rope(q: Tensor, k: Tensor, v: Tensor, table: Tensor) -> Tensor:
    return sdpa(_rotated(q, table).to(q.dtype), _rotated(k, table).to(k.dtype), v)


def onednn_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A 1×1 convolution on channels last: the public way to oneDNN's matmul that has gradients."""
    image = x.reshape(1, 1, -1, x.shape[-1]).permute(0, 3, 1, 2)
    return (
        F.conv2d(image, weight[..., None, None], bias)
        .permute(0, 2, 3, 1)
        .reshape(*x.shape[:-1], -1)
    )


def gelu(x: Tensor) -> Tensor:
    return F.gelu(x, approximate="tanh")


def gumbel_gate(
    logits: Tensor, mu: Tensor, logvar: Tensor, gumbel: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    """At tau 0.5, with two registers."""
    mask = ((logits + gumbel) / 0.5).softmax(-1)[..., 0]
    mask = F.pad((mask * (mask > 0.01))[:, 2:], (2, 0), value=1.0)
    latents = mask[..., None] * (mu + (logvar / 2).exp() * noise)
    return (
        latents,
        mask,
        (mask + 1e-10).log(),
        mask * (mu.square() + logvar.exp() - 1 - logvar).sum(-1) / 2,
    )


def adaln(x: Tensor, shift: Tensor, scale: Tensor, sample: Tensor) -> Tensor:
    """sample: (total,), whose each row is."""
    return torch.addcmul(
        shift.index_select(0, sample),
        F.layer_norm(x, x.shape[-1:], eps=1e-6),
        (1 + scale).index_select(0, sample),
    )


def gated_residual(x: Tensor, y: Tensor, gate: Tensor, sample: Tensor) -> Tensor:
    return torch.addcmul(x, gate.index_select(0, sample), y)
