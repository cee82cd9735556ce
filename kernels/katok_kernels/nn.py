"""Modules that drop the fused ops into other models."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ._backends import OUTSIDE
from .attention._op import Options, attention, varlen_attention
from .compact._op import gate_compact
from .compact._reference import hard_gate
from .gate._op import GateOutput, gumbel_gate
from .rope._op import rope3d, rope3d_table

__all__ = ["Attention", "GumbelGate", "RoPE3D"]

_SURE_LOGIT = 1e4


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
        self.registers = registers
        self.tau = tau
        self.floor = floor
        self.backend = backend
        self.logits = nn.Linear(width, 2)
        self.posterior = None if latent_channels is None else nn.Linear(width, 2 * latent_channels)

    def _moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """With no posterior the gate runs on no channels, and gives just the mask."""
        return (
            (x[..., :0], x[..., :0])
            if self.posterior is None
            else self.posterior(x).chunk(2, dim=-1)
        )

    def forward(self, x: Tensor) -> GateOutput:
        """x (B, N, width). The mask is soft in training. In evaluation it is hard, and a dropped key's bias is -inf."""
        logits = self.logits(x)
        mu, logvar = self._moments(x)
        gate = functools.partial(
            gumbel_gate, registers=self.registers, floor=self.floor, backend=self.backend
        )
        if self.training:
            out = gate(logits, mu, logvar, self.tau)
        else:  # the same op, with no noise, on logits that leave no doubt
            keep = torch.where(hard_gate(logits, 0), _SURE_LOGIT, -_SURE_LOGIT)
            sure = torch.stack([keep, -keep], dim=-1)
            out = gate(
                sure, mu, logvar, 1.0, gumbel=torch.zeros_like(sure), noise=torch.zeros_like(mu)
            )
            out = out._replace(key_bias=out.mask.log())
        if self.posterior is None:
            out = out._replace(latents=x * out.mask[..., None].to(x.dtype))
        return out

    def pack(self, x: Tensor, *, count: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The kept tokens alone, as `compact` gives them: values, index and cu_seqlens."""
        values = x if self.posterior is None else self._moments(x)[0]
        return gate_compact(
            self.logits(x), values, registers=self.registers, count=count, backend=self.backend
        )


class RoPE3D(nn.Module):
    """Rotates heads to (t, h, w) positions, after a learned RMS norm if `norm`.

    `bands` is as for `rope3d_table`, and `interleaved` as for `rope3d`.
    """

    def __init__(
        self,
        head_dim: int,
        *,
        norm: bool = False,
        theta: float = 10000.0,
        eps: float = 1e-6,
        bands: Sequence[int] | None = None,
        interleaved: bool = True,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.head_dim = head_dim
        self.theta = theta
        self.eps = eps
        self.bands = bands
        self.interleaved = interleaved
        self.backend = backend
        self.weight = nn.Parameter(torch.ones(head_dim)) if norm else None

    def table(self, positions: Tensor) -> Tensor:
        """positions (..., N, 3). Make it once, and use it in every layer."""
        return rope3d_table(positions, self.head_dim, theta=self.theta, bands=self.bands)

    def forward(self, x: Tensor, table: Tensor | None) -> Tensor:
        """x (B, N, H, D) or (total, H, D)."""
        return rope3d(
            x,
            table,
            norm_weight=self.weight,
            eps=self.eps,
            interleaved=self.interleaved,
            backend=self.backend,
        )


class Attention(nn.Module):
    """Multi-head self-attention with its projections, on a dense batch or on packed sequences.

    `causal` and `window_size` are as for `attention`.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        *,
        qk_norm: bool = False,
        bias: bool = True,
        causal: bool = False,
        window_size: tuple[int, int] = (-1, -1),
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if heads < 1 or width % heads:
            raise ValueError(f"heads must divide width, but they are {heads} and {width}")
        self.heads = heads
        self.causal = causal
        self.window_size = window_size
        self.backend = backend
        self.qkv = nn.Linear(width, 3 * width, bias)
        self.output = nn.Linear(width, width, bias)
        self.norms = nn.ModuleList()  # that of the queries, then that of the keys
        if qk_norm:
            norm_backend = None if backend in OUTSIDE else backend
            self.norms.extend(
                RoPE3D(width // heads, norm=True, backend=norm_backend) for _ in range(2)
            )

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
        if self.norms:  # these rotate as they norm
            q = self.norms[0](q, rope)
            k = self.norms[1](k, rope)
            rope = None
        options: Options = {
            "key_bias": key_bias,
            "rope": rope,
            "causal": self.causal,
            "window_size": self.window_size,
            "backend": self.backend,
        }
        if cu_seqlens is None:
            attended = attention(q, k, v, **options)
        else:
            longest = x.shape[0] if max_seqlen is None else max_seqlen
            attended = varlen_attention(
                q, k, v, cu_seqlens, cu_seqlens, longest, longest, **options
            )
        return self.output(attended.flatten(-2))
