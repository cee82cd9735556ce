"""The specification of adaln, gated_residual, and add_norm, which fuses them."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._precision import widen


def _per_token(values: Tensor, cu_seqlens: Tensor, tokens: int) -> Tensor:
    """(tokens, C): each token's row of `values` (B, C), and zeros after the last sample."""
    rows = torch.arange(tokens, dtype=torch.int32, device=values.device)
    sample = torch.bucketize(rows, cu_seqlens[1:].contiguous(), right=True)
    return F.pad(widen(values), (0, 0, 0, 1)).index_select(0, sample)


def adaln(x: Tensor, shift: Tensor, scale: Tensor, cu_seqlens: Tensor, eps: float) -> Tensor:
    gain, offset = (
        _per_token(values, cu_seqlens, x.shape[0]) for values in (1 + widen(scale), shift)
    )
    return (F.layer_norm(widen(x), x.shape[-1:], eps=eps) * gain + offset).to(x.dtype)


def gated_residual(x: Tensor, y: Tensor, gate: Tensor, cu_seqlens: Tensor) -> Tensor:
    return (x + _per_token(gate, cu_seqlens, x.shape[0]) * y).to(x.dtype)


def add_norm(
    x: Tensor, update: Tensor | None, gate: Tensor | None, shift: Tensor | None, scale: Tensor | None,
    cu_seqlens: Tensor | None, eps: float, dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    if cu_seqlens is None or shift is None or scale is None:
        stream = x if update is None else (x + update).to(x.dtype)
        return stream, F.layer_norm(widen(stream), x.shape[-1:], eps=eps).to(dtype)
    stream = x if update is None or gate is None else gated_residual(x, update, gate, cu_seqlens)
    return stream, adaln(widen(stream), shift, scale, cu_seqlens, eps).to(dtype)
