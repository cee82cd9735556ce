"""Where PyTorch's own attention is the better choice. `python -m bench.drop_in` times both on whole models."""

import torch
from torch import Tensor

from .. import _chip, _native
from .._backends import choose
from .._library import constant_when_compiled
from . import _reasons
from ._masks import can_read

# Below these, half-empty tiles and the call itself cost more than the kernels gain.
_FEWEST_QUERIES_ON_A_GPU = 128
_FEWEST_KEYS_ON_A_GPU = 64
_LEAST_WORK = 1 << 24  # scores times channels, on a CPU
_VECTOR = 16  # fewer keys take as long as this many; fewer queries only read long keys, as fast as PyTorch does
_SHORT_KEYS = 64
_SPAN = 576  # the most tokens that one thread takes; kLongestSpan and kKeySpan in csrc/cpu

_WIDE_HEAD = 128  # beyond it the softmax is so little of the work that fusing it gains nothing
_MUCH_PADDING = 0.25
_PADDING_BIAS = -1e4  # the mildest bias that models use for padding


@constant_when_compiled
def _processor() -> str:
    """The instruction set in use; or "amd" where that is AVX-512, which the MKL in PyTorch leaves unused there."""
    isa = _native.isa()
    return "amd" if isa == "avx512" and _native.load("cpu_portable").katok_is_amd() else isa


@constant_when_compiled
def _threads() -> int:
    return torch.get_num_threads()


def needs_gradients(*inputs: Tensor | None) -> bool:
    """Whether a backward pass may follow."""
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)


def quick_reason(query: Tensor, key: Tensor, masked: bool) -> str | None:
    """What can be told from (..., N, D) at once. This is asked first, since short calls feel every check."""
    queries = query.shape[-2]
    keys = key.shape[-2]
    if query.is_cuda:
        if queries < _FEWEST_QUERIES_ON_A_GPU or keys < _FEWEST_KEYS_ON_A_GPU:
            return _reasons.SHAPE_SPEED
        # Nothing has been timed on a GPU, so we take only what its flash kernel cannot.
        return None if masked else _reasons.GPU_SPEED
    decodes = queries < _VECTOR and keys > _SHORT_KEYS
    if decodes or query.numel() * max(keys, _VECTOR) < _LEAST_WORK:
        return _reasons.SHAPE_SPEED
    return None


def reason_to_pass_on(
    q: Tensor, k: Tensor, key_bias: Tensor | None, *, banded: bool, learns: bool
) -> str | None:
    """None where our kernels should run. q (B, Nq, H, D); k (B, Nk, Hk, D); key_bias (B, Nk).

    Args:
        banded: whether a causal mask or a window rules out many blocks.
        learns: whether a backward pass will follow.
    """
    if q.is_meta or choose(None, q) == "reference":
        return _reasons.DEVICE
    if not q.is_cpu:
        return None
    if _processor() == "portable":
        return _reasons.DEVICE
    if q.dtype != torch.float32 and not _chip.lacks_arithmetic(q.dtype):
        return _reasons.DTYPE_SPEED
    return (
        None
        if _fills_the_cpu(q, k) and _wins(q, k, key_bias, banded, learns)
        else _reasons.SHAPE_SPEED
    )


def _fills_the_cpu(q: Tensor, k: Tensor) -> bool:
    batch, queries, heads, _ = q.shape
    spans = batch * heads * ((queries + _SPAN - 1) // _SPAN)
    return spans >= _threads()


def _wins(q: Tensor, k: Tensor, key_bias: Tensor | None, banded: bool, learns: bool) -> bool:
    if banded or _processor() == "amd":
        return True
    if learns and q.dtype != torch.float32:  # PyTorch's backward pass is slow in half precision
        return True
    if (
        learns and key_bias is not None and key_bias.requires_grad
    ):  # for which it builds the whole score matrix
        return True
    if _processor() == "avx512" and q.shape[-1] <= _WIDE_HEAD:
        return True
    return key_bias is not None and _padded_share(key_bias) >= _MUCH_PADDING


def _padded_share(key_bias: Tensor) -> float:
    """The share of keys that our kernels skip, or 0 where the values cannot be read."""
    if not can_read(key_bias):
        return 0.0
    padded = ~key_bias if key_bias.dtype == torch.bool else key_bias <= _PADDING_BIAS
    return float(padded.float().mean())
