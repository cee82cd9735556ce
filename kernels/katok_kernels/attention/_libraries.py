"""Calls into other libraries' packed attention. Each takes a problem with offsets and no bias, and gives the output."""

import functools
import inspect

from torch import Tensor

from .._library import constant_when_compiled
from .._requirements import flash_version
from ._problem import NO_LIMIT, Problem


def _with_every_key_head(p: Problem) -> Problem:
    group = p.q.shape[1] // p.k.shape[1]
    if group == 1:
        return p
    return p._replace(k=p.k.repeat_interleave(group, dim=1), v=p.v.repeat_interleave(group, dim=1))


@functools.cache
def _torch_options() -> frozenset[str]:
    from torch.nn.attention.varlen import varlen_attn

    return frozenset(inspect.signature(varlen_attn).parameters)


@constant_when_compiled
def _torch_groups_heads() -> bool:
    return "enable_gqa" in _torch_options()


def on_torch(p: Problem) -> Tensor:
    from torch.nn.attention.varlen import varlen_attn

    options: dict = {"scale": p.scale, "window_size": (p.left, p.right)}
    if _torch_groups_heads():
        options["enable_gqa"] = p.k.shape[1] != p.q.shape[1]  # which, if set, rules out cuDNN
    else:
        p = _with_every_key_head(p)
    assert p.cu_seqlens_q is not None
    out = varlen_attn(
        p.q, p.k, p.v, p.cu_seqlens_q, p.cu_seqlens_k, p.max_seqlen_q, p.max_seqlen_k, **options
    )
    assert isinstance(out, Tensor)
    return out


@constant_when_compiled
def _flash_version() -> int:
    return flash_version()


def on_flash_attn(p: Problem) -> Tensor:
    version = _flash_version()
    window: tuple[int | None, ...] = (p.left, p.right)
    if version == 2:
        from flash_attn import flash_attn_varlen_func
    elif version == 3:
        from flash_attn_interface import flash_attn_varlen_func
    else:
        from flash_attn.cute import flash_attn_varlen_func

        window = tuple(None if side == NO_LIMIT else side for side in window)

    # By keyword, since the versions order their arguments differently.
    result = flash_attn_varlen_func(
        p.q,
        p.k,
        p.v,
        cu_seqlens_q=p.cu_seqlens_q,
        cu_seqlens_k=p.cu_seqlens_k,
        max_seqlen_q=p.max_seqlen_q,
        max_seqlen_k=p.max_seqlen_k,
        softmax_scale=p.scale,
        causal=p.right == 0,
        window_size=window,
        deterministic=True,
    )
    return result[0] if isinstance(result, tuple) else result  # some add the lse


def on_xformers(p: Problem) -> Tensor:
    """It takes a window only if that is causal."""
    from xformers.ops import memory_efficient_attention
    from xformers.ops.fmha import attn_bias

    # `from_seqlens` wants the lengths on the host, which would wait for the device. Its kernels read only these.
    queries = attn_bias._SeqLenInfo(p.cu_seqlens_q, p.max_seqlen_q, min_seqlen=0, seqstart_py=[])
    keys = attn_bias._SeqLenInfo(p.cu_seqlens_k, p.max_seqlen_k, min_seqlen=0, seqstart_py=[])
    if not p.windowed:
        mask = attn_bias.BlockDiagonalMask(queries, keys)
    elif p.left == NO_LIMIT:
        mask = attn_bias.BlockDiagonalCausalFromBottomRightMask(queries, keys)
    else:
        mask = attn_bias.BlockDiagonalCausalLocalAttentionFromBottomRightMask(
            queries, keys, _window_size=p.left + 1
        )
    p = _with_every_key_head(p)  # its own grouping has no backward pass
    return memory_efficient_attention(
        p.q[None], p.k[None], p.v[None], attn_bias=mask, scale=p.scale
    ).squeeze(0)  # whose gradient, unlike that of an index, is a view


KERNELS = {"torch": on_torch, "flash_attn": on_flash_attn, "xformers": on_xformers}
