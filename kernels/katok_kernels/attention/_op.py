"""The contract of attention and varlen_attention."""

from typing import Literal, TypedDict, Unpack, overload

import torch
from torch import Tensor

from .._backends import COMMON, OUTSIDE, choose
from .._checks import check_layout, check_offset_values, check_offsets, check_tensor
from .._precision import autocast_dtype, widen
from ..rope._op import checked_table, rope3d
from . import _amx, _external, _fused, _reference
from ._problem import NO_LIMIT, NO_WINDOW, Problem

Rope = Tensor | tuple[Tensor | None, Tensor | None] | None

BACKENDS = (*COMMON, *OUTSIDE)
MAX_HEAD_DIM = 256
_LONGEST = 2**31 - 1  # no sequence is longer, since offsets are int32


class Options(TypedDict, total=False):
    """The keyword arguments that leave the type of the result alone."""

    key_bias: Tensor | None
    rope: Rope
    scale: float | Tensor | None
    causal: bool
    window_size: tuple[int, int]
    backend: str | None


@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    *,
    return_lse: Literal[False] = False,
    **options: Unpack[Options],
) -> Tensor: ...
@overload
def attention(
    q: Tensor, k: Tensor, v: Tensor, *, return_lse: Literal[True], **options: Unpack[Options]
) -> tuple[Tensor, Tensor]: ...
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    *,
    key_bias: Tensor | None = None,
    rope: Rope = None,
    scale: float | Tensor | None = None,
    causal: bool = False,
    window_size: tuple[int, int] = NO_WINDOW,
    return_lse: bool = False,
    backend: str | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """softmax(scale * rope(q) rope(k)^T + key_bias) v, in memory linear in the tokens.

    A key whose bias is -inf is removed. A query left with no key gives zeros, and zero gradients.

    Args:
        q: (B, Nq, H, D), with D up to 256.
        k, v: (B, Nk, Hk, D). Hk divides H, and query head `h` uses key head `h // (H // Hk)`.
        key_bias: (B, Nk), added to every score of that key. It is differentiable. If bool, False removes a key.
        rope: a table from `rope3d_table`, or a pair of them for queries and keys. Adjacent channels pair up.
        scale: 1 / sqrt(D) by default. A scalar tensor is differentiable.
        causal: a query sees no key after its own. Query `i`'s own key is `i + Nk - Nq`, as in flash-attn.
        window_size: (left, right), how many keys a query sees before and after its own; -1 is no limit.
        return_lse: also return the logarithm of each softmax denominator. It is differentiable.

    Returns:
        out: like `q`.
        lse: with `return_lse`, float32 (B, H, Nq); -inf for a query with no key.
    """
    check_tensor("q", q, ("B", "Nq", "H", "D"))
    q, k, v = _checked(q, k, v, key_bias, (q.shape[0], "Nk"))
    q, factor = _scaled(q, scale)
    window = _window(causal, window_size)
    problem = Problem(
        q, k, v, key_bias, *_tables(rope), None, None, q.shape[1], k.shape[1], factor, *window
    )
    return _attend(problem, return_lse, backend)


@overload
def varlen_attention(
    q: Tensor, k: Tensor, v: Tensor, cu_seqlens_q: Tensor, cu_seqlens_k: Tensor, max_seqlen_q: int, max_seqlen_k: int,
    *, return_lse: Literal[False] = False, **options: Unpack[Options],
) -> Tensor: ...  # fmt: skip
@overload
def varlen_attention(
    q: Tensor, k: Tensor, v: Tensor, cu_seqlens_q: Tensor, cu_seqlens_k: Tensor, max_seqlen_q: int, max_seqlen_k: int,
    *, return_lse: Literal[True], **options: Unpack[Options],
) -> tuple[Tensor, Tensor]: ...  # fmt: skip
def varlen_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    cu_seqlens_q: Tensor,
    cu_seqlens_k: Tensor,
    max_seqlen_q: int,
    max_seqlen_k: int,
    *,
    key_bias: Tensor | None = None,
    rope: Rope = None,
    scale: float | Tensor | None = None,
    causal: bool = False,
    window_size: tuple[int, int] = NO_WINDOW,
    return_lse: bool = False,
    backend: str | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """`attention` on sequences of different lengths, packed end to end.

    Rows after the last offset belong to no sequence: they give zeros, and get zero gradients.

    Args:
        q: (total_q, H, D).
        k, v: (total_k, Hk, D).
        cu_seqlens_q, cu_seqlens_k: int32 (B + 1,); sequence `b` has rows `cu[b]` to `cu[b + 1]`.
        max_seqlen_q, max_seqlen_k: at least the longest sequence's length.
        key_bias: (total_k,).
        rope: a table with a row for each packed token, or a pair for queries and keys.
        causal, window_size: within each sequence, whose last query lines up with its last key.

    Returns:
        out: like `q`.
        lse: with `return_lse`, float32 (H, total_q).
    """
    check_tensor("q", q, ("total_q", "H", "D"))
    q, k, v = _checked(q, k, v, key_bias, ("total_k",))
    check_offsets("cu_seqlens_q", cu_seqlens_q, q)
    if cu_seqlens_k is not cu_seqlens_q:
        check_offsets("cu_seqlens_k", cu_seqlens_k, q, cu_seqlens_q.shape[0])
    q, factor = _scaled(q, scale)
    window = _window(causal, window_size)
    problem = Problem(
        q,
        k,
        v,
        key_bias,
        *_tables(rope),
        cu_seqlens_q,
        cu_seqlens_k,
        max_seqlen_q,
        max_seqlen_k,
        factor,
        *window,
    )
    return _attend(problem, return_lse, backend)


def _are_alike(q: Tensor, k: Tensor, v: Tensor) -> bool:
    """Whether this is plain self-attention, which one look can check. A compiler would tie the lengths together."""
    if torch.compiler.is_compiling() or not type(q) is type(k) is type(v):
        return False
    return (
        q.shape == k.shape == v.shape
        and q.dtype is k.dtype is v.dtype
        and q.device == k.device == v.device
    )


def _checked(
    q: Tensor, k: Tensor, v: Tensor, key_bias: Tensor | None, keys: tuple[int | str, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """q, k and v, checked, and in autocast's dtype where that is on."""
    heads, width = q.shape[-2:]
    if not 0 < width <= MAX_HEAD_DIM:
        raise ValueError(f"q must have a head width from 1 to {MAX_HEAD_DIM}, not {width}")
    if not _are_alike(q, k, v):
        check_tensor("k", k, (*keys, "Hk", width), q)
        key_heads = k.shape[-2]
        if key_heads != heads and (not 0 < key_heads < heads or heads % key_heads):
            raise ValueError(
                f"k must have a number of heads that divides q's {heads}, not {key_heads}"
            )
        check_tensor("v", v, k.shape, q)
    if key_bias is not None:
        check_layout("key_bias", key_bias, tuple(k.shape[:-2]), q)
        if not (key_bias.is_floating_point() or key_bias.dtype == torch.bool):
            raise ValueError(f"key_bias must be floating point or bool, not {key_bias.dtype}")
    if (dtype := autocast_dtype(q)) is not None:
        return q.to(dtype), k.to(dtype), v.to(dtype)
    if not q.dtype == k.dtype == v.dtype:
        name, x = ("k", k) if k.dtype != q.dtype else ("v", v)
        raise ValueError(f"{name} must have q's dtype {q.dtype}, not {x.dtype}")
    return q, k, v


def _scaled(q: Tensor, scale: float | Tensor | None) -> tuple[Tensor, float]:
    """q, and the number to scale its scores by. A tensor goes into q, where autograd sees it."""
    if scale is None:
        return q, q.shape[-1] ** -0.5
    if torch.compiler.is_compiling() and type(scale).__name__ == "ndarray":
        scale = torch.as_tensor(scale)  # the compiler takes a NumPy scalar for data
    if not isinstance(scale, Tensor):
        return q, scale
    if scale.numel() != 1:
        raise ValueError(
            f"scale must be a number or a tensor of one element, not of shape {tuple(scale.shape)}"
        )
    return (widen(q) * scale.reshape(())).to(q.dtype), 1.0


def _window(causal: bool, window_size: tuple[int, int]) -> tuple[int, int]:
    """The keys that a query sees before and after its own."""
    if window_size is NO_WINDOW:
        return NO_LIMIT, 0 if causal else NO_LIMIT
    is_pair = isinstance(window_size, (tuple, list)) and len(window_size) == 2
    if not is_pair or any(
        not hasattr(type(side), "__index__") or side < NO_LIMIT for side in window_size
    ):
        raise ValueError(
            f"window_size must be two integers (left, right), each -1 or more, not {window_size}"
        )
    left, right = (NO_LIMIT if side >= _LONGEST else side for side in window_size)
    return left, 0 if causal else right


def _tables(rope: Rope) -> tuple[Tensor | None, Tensor | None]:
    if rope is None or isinstance(rope, Tensor):
        return rope, rope
    if len(rope) != 2:
        raise ValueError(f"rope must be a table or a pair of tables, not {len(rope)} of them")
    return rope[0], rope[1]


def _rotate_or_defer(x: Tensor, table: Tensor | None, backend: str) -> tuple[Tensor, Tensor | None]:
    """`x` and a flat table for the kernel to apply, or `x` rotated now where the kernel cannot."""
    if table is None:
        return x, None
    table = checked_table("rope", table, x)
    if backend in ("cpu", "triton") and not table.requires_grad:
        return x, table.flatten(0, -3).float()
    return rope3d(x, table, backend=backend if backend in COMMON else None), None


def _flat_bias(key_bias: Tensor, backend: str) -> Tensor:
    """(total_k,), floating. The kernels take float32, and the reference keeps float64."""
    if key_bias.dtype == torch.bool:
        key_bias = torch.where(key_bias, 0.0, -torch.inf)
    return key_bias.flatten() if backend == "reference" else key_bias.flatten().float()


def _attend(
    given: Problem, return_lse: bool, backend: str | None
) -> Tensor | tuple[Tensor, Tensor]:
    """`given` still holds the caller's own bias and tables."""
    automatic = backend is None
    backend = choose(backend, given.q, BACKENDS)
    p = given
    if p.key_bias is not None:
        p = p._replace(key_bias=_flat_bias(p.key_bias, backend))
    if p.rope_q is not None or p.rope_k is not None:
        q, rope_q = _rotate_or_defer(p.q, p.rope_q, backend)
        k, rope_k = _rotate_or_defer(p.k, p.rope_k, backend)
        p = p._replace(q=q, k=k, rope_q=rope_q, rope_k=rope_k)

    on_amx = automatic and backend == "cpu" and not return_lse and _amx.is_better(p)
    # Our own kernels' op checks the offsets, in compiled graphs too.
    if backend in ("cpu", "triton") and not on_amx:
        if not return_lse:
            return _fused.output_alone(p, backend)
        result = _fused.attend(p, backend)
        lse = _fused.natural_lse(result).unflatten(1, p.q.shape[:-2])
        return result.out, lse.movedim(0, -2).contiguous()

    if (
        p.cu_seqlens_q is not None
        and p.cu_seqlens_k is not None
        and not torch.compiler.is_compiling()
    ):
        check_offset_values("cu_seqlens_q", p.cu_seqlens_q, len(p.q), p.max_seqlen_q)
        check_offset_values("cu_seqlens_k", p.cu_seqlens_k, len(p.k), p.max_seqlen_k)
    if on_amx:
        return _amx.attend(p)
    if backend == "reference":
        out, lse_by_token = _reference.attend(p, return_lse)
        return out if lse_by_token is None else (out, lse_by_token.transpose(-1, -2).contiguous())
    return _external.attend(p, return_lse, backend)
