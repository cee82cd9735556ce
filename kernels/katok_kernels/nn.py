"""Modules that drop the fused ops into other models."""

import torch
from torch import Tensor, nn

from .attention._op import attention, varlen_attention
from .compact._op import gate_compact
from .compact._reference import hard_gate
from .gate._op import GateOutput, gumbel_gate
from .rope._op import rope3d, rope3d_table

__all__ = ["Attention", "GumbelGate", "RoPE3D"]


class GumbelGate(nn.Module):
    """Learns which tokens to keep. Train with a penalty on the mean of the mask, and give attention the key bias.

    Args:
        latent_channels: project to a sampled latent of this width, as KATok does. By default tokens pass unchanged.
        registers: this many leading tokens, such as a class token, are always kept.
        tau: the temperature; anneal it by assigning to the attribute.
    """

    def __init__(
        self,
        width: int,
        latent_channels: int | None = None,
        *,
        registers: int = 0,
        tau: float = 1.0,
        floor: float = 0.01,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.registers, self.tau, self.floor, self.backend = registers, tau, floor, backend
        self.logits = nn.Linear(width, 2)
        self.posterior = None if latent_channels is None else nn.Linear(width, 2 * latent_channels)

    def _moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """With no posterior the gate runs on no channels, and gives just the mask."""
        return (x[..., :0], x[..., :0]) if self.posterior is None else self.posterior(x).chunk(2, dim=-1)

    def forward(self, x: Tensor) -> GateOutput:
        """x (B, N, width). The mask is soft in training. In evaluation it is hard, and a dropped key's bias is -inf."""
        logits, (mu, logvar) = self.logits(x), self._moments(x)
        settings = {"registers": self.registers, "floor": self.floor, "backend": self.backend}
        if self.training:
            out = gumbel_gate(logits, mu, logvar, self.tau, **settings)  # type: ignore[arg-type]
        else:
            sure = torch.where(hard_gate(logits, 0), 1e4, -1e4)[..., None]
            sure = torch.cat([sure, -sure], dim=-1)
            draws = {"gumbel": torch.zeros_like(sure), "noise": torch.zeros_like(mu)}
            out = gumbel_gate(sure, mu, logvar, 1.0, **draws, **settings)  # type: ignore[arg-type]
            out = out._replace(key_bias=out.mask.log())
        return out._replace(latents=x * out.mask[..., None].to(x.dtype)) if self.posterior is None else out

    def pack(self, x: Tensor, *, count: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The kept tokens alone, as `compact` gives them: values, index and cu_seqlens."""
        values = x if self.posterior is None else self._moments(x)[0]
        return gate_compact(self.logits(x), values, registers=self.registers, count=count, backend=self.backend)


class RoPE3D(nn.Module):
    """Rotates heads to (t, h, w) positions, after a learned RMS norm if `norm`."""

    def __init__(
        self,
        head_dim: int,
        *,
        norm: bool = False,
        theta: float = 10000.0,
        eps: float = 1e-6,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.head_dim, self.theta, self.eps, self.backend = head_dim, theta, eps, backend
        self.weight = nn.Parameter(torch.ones(head_dim)) if norm else None

    def table(self, positions: Tensor) -> Tensor:
        """positions (..., N, 3). Make it once, and use it in every layer."""
        return rope3d_table(positions, self.head_dim, theta=self.theta)

    def forward(self, x: Tensor, table: Tensor | None) -> Tensor:
        """x (B, N, H, D) or (total, H, D)."""
        return rope3d(x, table, norm_weight=self.weight, eps=self.eps, backend=self.backend)


class Attention(nn.Module):
    """Multi-head self-attention with its projections, on a dense batch or on packed sequences."""

    def __init__(
        self, width: int, heads: int, *, qk_norm: bool = False, bias: bool = True, backend: str | None = None
    ) -> None:
        super().__init__()
        if heads < 1 or width % heads:
            raise ValueError(f"heads must divide width, but they are {heads} and {width}")
        self.heads, self.backend = heads, backend
        self.qkv, self.output = nn.Linear(width, 3 * width, bias), nn.Linear(width, width, bias)
        ours = None if backend in ("flash_attn", "xformers") else backend
        self.norms = nn.ModuleList(RoPE3D(width // heads, norm=True, backend=ours) for _ in range(2 * qk_norm))

    def forward(
        self,
        x: Tensor,
        *,
        key_bias: Tensor | None = None,
        rope: Tensor | None = None,
        cu_seqlens: Tensor | None = None,
        max_seqlen: int | None = None,
    ) -> Tensor:
        """x (B, N, width); or (total, width) with `cu_seqlens`, and `max_seqlen` to spare a GPU idle programs."""
        q, k, v = self.qkv(x).unflatten(-1, (3, self.heads, -1)).unbind(-3)
        if self.norms:
            q, k, rope = self.norms[0](q, rope), self.norms[1](k, rope), None
        if cu_seqlens is None:
            attended = attention(q, k, v, key_bias=key_bias, rope=rope, backend=self.backend)
        else:
            longest = x.shape[0] if max_seqlen is None else max_seqlen
            lengths = cu_seqlens, cu_seqlens, longest, longest
            attended = varlen_attention(q, k, v, *lengths, key_bias=key_bias, rope=rope, backend=self.backend)
        return self.output(attended.flatten(-2))
