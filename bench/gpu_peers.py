"""Other libraries' GPU attention, called directly, as their own users call it. None of katok's code runs in between.

Each peer is a function of q, k, v and `scale`. It imports its library when called, so a missing one is only a note.
"""

import functools
import importlib
import itertools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .plain_ops import sdpa

Peer = Callable[..., Tensor]

_FLASH = {
    "FlashAttention-2": "flash_attn",
    "FlashAttention-3": "flash_attn_interface",
    "FlashAttention-4": "flash_attn.cute",
}


@functools.cache
def _function(module: str, name: str) -> Callable:
    return getattr(importlib.import_module(module), name)


def _flash(
    module: str,
    name: str,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    scale: float | None = None,
    **lengths: object,
) -> Tensor:
    result = _function(module, name)(q, k, v, softmax_scale=scale, **lengths)
    return result[0] if isinstance(result, tuple) else result


def _cudnn(q: Tensor, k: Tensor, v: Tensor, scale: float | None = None) -> Tensor:
    with sdpa_kernel(SDPBackend.CUDNN_ATTENTION):
        return sdpa(q, k, v, scale=scale)


def _xformers(q: Tensor, k: Tensor, v: Tensor, **options: object) -> Tensor:
    return _function("xformers.ops", "memory_efficient_attention")(q, k, v, **options)


def dense(device: torch.device) -> dict[str, Peer]:
    """The peers on (B, N, H, D). A CPU has none."""
    if device.type != "cuda":
        return {}
    peers = {
        name: functools.partial(_flash, module, "flash_attn_func")
        for name, module in _FLASH.items()
    }
    return {"cuDNN": _cudnn, **peers, "xformers": _xformers}


def packed(lengths: list[int], device: torch.device) -> dict[str, Peer]:
    """The peers on (total, H, D), for sequences of these lengths. Offsets and masks are made once, untimed."""
    if device.type != "cuda":
        return {}
    cu = torch.tensor([0, *itertools.accumulate(lengths)], dtype=torch.int32, device=device)
    longest = max(lengths)

    def varlen_attn(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return _function("torch.nn.attention.varlen", "varlen_attn")(
            q, k, v, cu, cu, longest, longest
        )

    @functools.cache
    def mask() -> object:
        kind = _function("xformers.ops.fmha.attn_bias", "BlockDiagonalMask")
        return kind.from_seqlens(lengths, device=device)

    def xformers(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return _xformers(q[None], k[None], v[None], attn_bias=mask()).squeeze(0)

    given = {
        "cu_seqlens_q": cu,
        "cu_seqlens_k": cu,
        "max_seqlen_q": longest,
        "max_seqlen_k": longest,
    }
    peers = {
        name: functools.partial(_flash, module, "flash_attn_varlen_func", **given)
        for name, module in _FLASH.items()
    }
    return {"varlen_attn": varlen_attn, **peers, "xformers": xformers}
