"""One call of attention, as every back end receives it."""

from typing import NamedTuple

from torch import Tensor


class Problem(NamedTuple):
    """Packed sequences. Dense attention is the case of equal lengths."""

    q: Tensor  # (total_q, H, D)
    k: Tensor  # (total_k, H, D)
    v: Tensor  # (total_k, H, D)
    key_bias: Tensor | None  # (total_k,)
    rope_q: Tensor | None  # (rows, P, 2); token i uses row i % rows
    rope_k: Tensor | None
    cu_seqlens_q: Tensor  # int32 (B + 1,)
    cu_seqlens_k: Tensor
    max_seqlen_q: int
    max_seqlen_k: int
    scale: float
