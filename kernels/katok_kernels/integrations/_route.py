"""Running a call in PyTorch's layout on our kernels, or finding the reason not to."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor

from .._autograd import in_forward_mode, transformed
from .._backends import KERNEL_DTYPES, choose
from .._library import constant_when_compiled
from .._precision import autocast_dtype
from ..attention._op import BACKENDS, MAX_HEAD_DIM, attention
from ..attention._problem import NO_LIMIT, NO_WINDOW
from . import _late, _reasons, _speed
from ._masks import key_bias_of

_PLAIN_TYPES = (
    Tensor,
    nn.Parameter,
    FakeTensor,
    FunctionalTensor,
)  # the last two stand for plain ones in a trace


class Call(NamedTuple):
    """The arguments of scaled_dot_product_attention, by PyTorch's names."""

    query: Tensor  # (..., H, Nq, D)
    key: Tensor  # (..., Hk, Nk, D)
    value: Tensor  # (..., Hk, Nk, Dv)
    attn_mask: Tensor | None = None
    dropout_p: float = 0.0
    is_causal: bool = False
    scale: float | None = None
    enable_gqa: bool = False


class Routed(NamedTuple):
    out: Tensor | None  # None if the caller is to run PyTorch's function
    outcome: (
        str | Tensor
    )  # one of `_reasons.OUTCOMES`; or its place there, where a compiled graph decides as it runs


class _Shapes(NamedTuple):
    """What a call's leading axes broadcast to."""

    rank: int  # the result's number of axes
    has_head_axis: bool
    batch: list[int]
    heads: int
    key_heads: int


def route(call: Call, backend: str | None, window: tuple[int, int] = NO_WINDOW) -> Routed:
    """Runs the call on our kernels if it should. A call with wrong arguments is left for PyTorch to refuse.

    `window` is a further mask, with the meaning that `attention` gives to `window_size`.
    """
    if reason := _obstacle(call, backend, window):
        return Routed(None, reason)
    call = _autocast(call)
    if reason := _misfit(call, backend):
        return Routed(None, reason)
    shapes = _broadcast_shapes(call)
    if shapes is None:
        return Routed(None, _reasons.ARGUMENTS)
    q = _batched(call.query, shapes, shapes.heads).transpose(1, 2)  # (B, Nq, H, D)
    k = _batched(call.key, shapes, shapes.key_heads).transpose(1, 2)
    v = _batched(call.value, shapes, shapes.key_heads).transpose(1, 2)
    scale = q.shape[-1] ** -0.5 if call.scale is None else call.scale

    key_bias = None
    if call.attn_mask is not None:
        mask = _with_all_axes(call.attn_mask, shapes.rank, shapes.has_head_axis)
        padding = key_bias_of(mask)
        if not isinstance(padding, str):
            key_bias = _batched_mask(padding, shapes, k.shape[1])[:, 0, 0]
        elif padding == _reasons.UNREAD_MASK and _can_decide_late(q, k, v, window, backend):
            out, outcome = _late.attend(
                q, k, v, _batched_mask(mask, shapes, k.shape[1]), scale, backend is None
            )
            return Routed(_to_pytorchs(out, call.query, shapes), outcome)
        else:
            return Routed(None, padding)

    if call.is_causal:
        # PyTorch lines the first query up with the first key, so no query sees a key past the queries' count.
        if k.shape[1] > q.shape[1]:
            k = k[:, : q.shape[1]]
            v = v[:, : q.shape[1]]
        window = (NO_LIMIT, q.shape[1] - k.shape[1])

    if backend is None:
        banded = window[0] != NO_LIMIT or window[1] == 0
        learns = _speed.needs_gradients(q, k, v, key_bias)
        if reason := _speed.reason_to_pass_on(q, k, key_bias, banded=banded, learns=learns):
            return Routed(None, reason)
    if _are_heads_batch(q, k, v):
        out = _attend_by_head(q, k, v, key_bias, scale, window, backend)
    else:
        out = _attend(q, k, v, key_bias, scale, window, backend)
    return Routed(_to_pytorchs(out, call.query, shapes), _reasons.FUSED)


@constant_when_compiled
def _math_was_asked_for() -> bool:
    """`sdpa_kernel(SDPBackend.MATH)` is how a caller gets second derivatives."""
    switches = torch.backends.cuda
    return not (
        switches.flash_sdp_enabled()
        or switches.mem_efficient_sdp_enabled()
        or switches.cudnn_sdp_enabled()
    )


def _obstacle(call: Call, backend: str | None, window: tuple[int, int]) -> str | None:
    """The reasons that cost little to find."""
    if call.dropout_p != 0:
        return _reasons.DROPOUT
    for x in _tensors(call):
        if type(x) not in _PLAIN_TYPES or x.is_nested or x.layout != torch.strided:
            return _reasons.TENSOR_TYPE
        if x.ndim < 2:
            return _reasons.ARGUMENTS
    if backend is None:
        masked = call.attn_mask is not None or window != NO_WINDOW
        if reason := _speed.quick_reason(call.query, call.key, masked):
            return reason
        if in_forward_mode() or _math_was_asked_for():
            return _reasons.DERIVATIVES
    return None


def _tensors(call: Call) -> tuple[Tensor, ...]:
    inputs = call.query, call.key, call.value
    return inputs if call.attn_mask is None else (*inputs, call.attn_mask)


def _autocast(call: Call) -> Call:
    """As PyTorch does, to a floating mask too."""

    def cast(x: Tensor) -> Tensor:
        dtype = autocast_dtype(x) if x.is_floating_point() else None
        return x if dtype is None else x.to(dtype)

    mask = None if call.attn_mask is None else cast(call.attn_mask)
    return call._replace(
        query=cast(call.query), key=cast(call.key), value=cast(call.value), attn_mask=mask
    )


def _misfit(call: Call, backend: str | None) -> str | None:
    """The reasons that lie in the dtypes, the devices and the last two axes."""
    query, key, value, mask = call.query, call.key, call.value, call.attn_mask
    if (
        key.dtype != query.dtype
        or value.dtype != query.dtype
        or any(x.device != query.device for x in _tensors(call))
    ):
        return _reasons.ARGUMENTS
    if key.shape[-1] != query.shape[-1] or value.shape[-2] != key.shape[-2]:
        return _reasons.ARGUMENTS
    if mask is not None and (
        call.is_causal or mask.dtype not in (torch.bool, torch.float32, query.dtype)
    ):
        return _reasons.ARGUMENTS
    if isinstance(call.scale, Tensor) or (
        call.enable_gqa and min(query.ndim, key.ndim, value.ndim) < 3
    ):
        return _reasons.ARGUMENTS
    if query.dtype not in KERNEL_DTYPES and not (
        backend == "reference" and query.dtype == torch.float64
    ):
        return _reasons.DTYPE
    if not (0 < query.shape[-1] <= MAX_HEAD_DIM and 0 < value.shape[-1] <= MAX_HEAD_DIM):
        return _reasons.HEAD_WIDTH
    return None


def _can_decide_late(
    q: Tensor, k: Tensor, v: Tensor, window: tuple[int, int], backend: str | None
) -> bool:
    """Whether a graph is being compiled, for a call that both our C++ kernels and PyTorch's take."""
    if (
        not torch.compiler.is_dynamo_compiling()
        or transformed()
        or choose(backend, q, BACKENDS) != "cpu"
    ):
        return False
    return (
        q.is_cpu and window == NO_WINDOW and v.shape == k.shape and q.numel() > 0 and k.numel() > 0
    )


def _with_all_axes(x: Tensor, rank: int, has_head_axis: bool) -> Tensor:
    """(..., H, N, D), with an axis for each of the batch's."""
    for _ in range(rank - x.ndim):
        x = x.unsqueeze(0)
    return x if has_head_axis else x.unsqueeze(-3)


def _broadcast(*sizes: int) -> int | None:
    whole = 1
    for size in sizes:
        if size != 1:
            if whole != 1 and size != whole:
                return None
            whole = size
    return whole


def _broadcast_shapes(call: Call) -> _Shapes | None:
    """None where the shapes do not fit together."""
    rank = max(call.query.ndim, call.key.ndim, call.value.ndim)
    has_head_axis = (
        rank > 3 or call.enable_gqa
    )  # the first of three axes is a batch, along which a mask may differ
    query, key, value = (
        _with_all_axes(x, rank, has_head_axis).shape for x in (call.query, call.key, call.value)
    )

    batch = []
    for axis in range(len(query) - 3):
        size = _broadcast(query[axis], key[axis], value[axis])
        if size is None:
            return None
        batch.append(size)
    key_heads = _broadcast(key[-3], value[-3])
    if key_heads is None or key_heads == 0:
        return None
    heads = query[-3] if call.enable_gqa else _broadcast(query[-3], key_heads)
    if heads is None or heads == 0 or heads % key_heads:
        return None

    if call.attn_mask is not None:
        mask = _with_all_axes(call.attn_mask, rank, has_head_axis).shape
        scores = (*batch, heads, query[-2], key[-2])
        if len(mask) != len(scores) or any(
            _broadcast(size, whole) != whole for size, whole in zip(mask, scores, strict=True)
        ):
            return None
    return _Shapes(rank, has_head_axis, batch, heads, key_heads)


def _merged(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`x` broadcast to `shape`, with one batch axis. This copies only where several batch axes cannot be merged."""
    if x.shape != shape:
        x = x.expand(shape)
    return x if x.ndim == 4 else x.reshape(math.prod(shape[:-3]), *shape[-3:])


def _batched(x: Tensor, shapes: _Shapes, heads: int) -> Tensor:
    """(B, heads, N, D)."""
    return _merged(
        _with_all_axes(x, shapes.rank, shapes.has_head_axis), (*shapes.batch, heads, *x.shape[-2:])
    )


def _batched_mask(mask: Tensor, shapes: _Shapes, keys: int) -> Tensor:
    """(B, H or 1, Nq or 1, Nk)."""
    return _merged(mask, (*shapes.batch, *mask.shape[-3:-1], keys))


def _attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    key_bias: Tensor | None,
    scale: float,
    window: tuple[int, int],
    backend: str | None,
) -> Tensor:
    """`attention`, where the values may have another width. Channels of zeros make up the difference."""
    width, value_width = q.shape[-1], v.shape[-1]
    if value_width > width:
        q = F.pad(q, (0, value_width - width))
        k = F.pad(k, (0, value_width - width))
    elif value_width < width:
        v = F.pad(v, (0, width - value_width))
    out = attention(q, k, v, key_bias=key_bias, scale=scale, window_size=window, backend=backend)
    return out[..., :value_width] if value_width < width else out


def _are_heads_batch(q: Tensor, k: Tensor, v: Tensor) -> bool:
    """Whether each (B, N, H, D) lies as PyTorch's (B, H, N, D), where a head can be viewed as a sequence of its own."""
    heads = q.shape[2]
    if heads == 1 or k.shape[2] != heads or q.stride(2) <= q.stride(1):
        return False
    return all(x.shape[0] == 1 or x.stride(0) == heads * x.stride(2) for x in (q, k, v))


def _attend_by_head(
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, *options: Any
) -> Tensor:
    """`_attend`, whose result and gradients then lie as PyTorch's do, so that none has to be copied."""
    batch, _, heads, _ = q.shape
    q, k, v = (x.transpose(1, 2).flatten(0, 1).unsqueeze(2) for x in (q, k, v))
    if key_bias is not None:
        key_bias = key_bias.unsqueeze(1).expand(-1, heads, -1).flatten(0, 1)
    out = _attend(q, k, v, key_bias, *options)
    return out.squeeze(2).unflatten(0, (batch, heads)).transpose(1, 2)


def _to_pytorchs(out: Tensor, query: Tensor, shapes: _Shapes) -> Tensor:
    """(B, N, H, D) in PyTorch's shape, and in its memory layout, on which callers' `view` calls rely."""
    out = out.transpose(1, 2)
    if (
        query.shape == out.shape and shapes.rank == 4 and query.stride(1) < query.stride(2)
    ):  # laid out like ours
        return out
    leading = (*shapes.batch, shapes.heads) if shapes.has_head_axis else shapes.batch
    return out.contiguous().view(*leading, *out.shape[-2:])
