"""Other libraries' attention on a CPU: their signatures, limits and faults, with the reference's numbers.

PyTorch's `varlen_attn` is the real one, down to the CUDA op that it calls. The others follow flash-attn 2.8.3,
FlashAttention-3, flash-attn-4 4.0.0b43 and xformers 0.0.35.
"""

import contextlib
import sys
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import ModuleType

import torch
from torch.utils._python_dispatch import _disable_current_modes

import katok_kernels as K
from katok_kernels import _requirements


def _reference(q, k, v, cu_q, cu_k, longest_q, longest_k, scale, window):
    return K.varlen_attention(
        q, k, v, cu_q, cu_k, longest_q, longest_k, scale=scale, window_size=window, backend="reference"
    )  # fmt: skip


def _with_garbage(x, cu):
    """These kernels leave unwritten the rows that no sequence owns."""
    return x.index_fill(0, torch.arange(int(cu[-1]), len(x), device=x.device), torch.nan)


def forward(q, k, v, cu_q, cu_k, *settings):
    assert q.dtype == k.dtype == v.dtype
    assert q.shape[-1] == k.shape[-1] == v.shape[-1] <= 256
    assert q.shape[-1] % 8 == 0
    assert len(cu_q) > 1
    assert all(x.stride(-1) == 1 and x.stride(0) % 8 == x.stride(1) % 8 == 0 for x in (q, k, v))
    assert all(x.storage_offset() % 8 == 0 for x in (q, k, v))
    assert all(cu.dtype == torch.int32 and cu.is_contiguous() for cu in (cu_q, cu_k))
    return _with_garbage(_reference(q, k, v, cu_q, cu_k, *settings), cu_q)


def backward(gradient, q, k, v, cu_q, cu_k, *settings):
    leaves = [x.detach().requires_grad_() for x in (q, k, v)]
    with torch.enable_grad():
        out = _reference(*leaves, cu_q, cu_k, *settings)
    gradients = torch.autograd.grad(out, leaves, gradient)
    return tuple(map(_with_garbage, gradients, (cu_q, cu_k, cu_k)))


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx, *arguments):
        ctx.arguments = arguments
        return forward(*arguments)

    @staticmethod
    def backward(ctx, gradient):
        return *backward(gradient, *ctx.arguments), *[None] * 6


def _flash_window(causal, left, right, longest_k):
    left, right = (-1 if side is None or side >= longest_k else side for side in (left, right))
    return left, 0 if causal else right


def _flash(q, k, v, cu_q, cu_k, longest_q, longest_k, scale, causal, window):
    assert q.dtype in (torch.float16, torch.bfloat16)
    window = _flash_window(causal, *window, longest_k)
    return _Kernel.apply(q, k, v, cu_q, cu_k, longest_q, longest_k, scale, window)


def flash_2(
    q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, dropout_p=0.0, softmax_scale=None, causal=False,
    window_size=(-1, -1), softcap=0.0, alibi_slopes=None, deterministic=False,
):  # fmt: skip
    assert None not in window_size
    lengths = cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k
    return _flash(q, k, v, *lengths, softmax_scale, causal, window_size)


def flash_3(
    q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, seqused_q=None, seqused_k=None,
    softmax_scale=None, causal=False, qv=None, window_size=(-1, -1), deterministic=False,
):  # fmt: skip
    assert None not in window_size
    lengths = cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k
    return _flash(q, k, v, *lengths, softmax_scale, causal, window_size)


def flash_4(
    q, k, v, qv=None, cu_seqlens_q=None, cu_seqlens_k=None, max_seqlen_q=None, max_seqlen_k=None,
    softmax_scale=None, causal=False, window_size=(None, None), deterministic=False,
):  # fmt: skip
    assert qv is None
    assert -1 not in window_size
    lengths = cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k
    return _flash(q, k, v, *lengths, softmax_scale, causal, window_size), None


def dense_flash(q, k, v, *, softmax_scale=None):
    return K.attention(q, k, v, scale=softmax_scale, backend="reference")


@dataclass
class _SeqLenInfo:
    seqstart: torch.Tensor
    max_seqlen: int
    min_seqlen: int
    seqstart_py: list


@dataclass
class BlockDiagonalMask:
    q_seqinfo: _SeqLenInfo
    k_seqinfo: _SeqLenInfo

    @classmethod
    def from_seqlens(cls, lengths, device):
        starts = torch.tensor([0, *lengths]).cumsum(0).int()
        rows = _SeqLenInfo(starts.to(device), max(lengths), min(lengths), starts.tolist())
        return cls(rows, rows)


class BlockDiagonalCausalFromBottomRightMask(BlockDiagonalMask):
    pass


@dataclass
class BlockDiagonalCausalLocalAttentionFromBottomRightMask(BlockDiagonalMask):
    _window_size: int = 0  # a query's own key included


def memory_efficient_attention(query, key, value, attn_bias=None, p=0.0, scale=None):
    assert query.ndim == 4
    assert query.shape[2] == key.shape[2]
    if attn_bias is None:
        return K.attention(query, key, value, scale=scale, backend="reference")
    assert len(query) == 1
    left = getattr(attn_bias, "_window_size", 0) - 1
    right = 0 if "Causal" in type(attn_bias).__name__ else -1
    rows = attn_bias.q_seqinfo
    columns = attn_bias.k_seqinfo
    lengths = rows.seqstart, columns.seqstart, rows.max_seqlen, columns.max_seqlen
    return _Kernel.apply(query[0], key[0], value[0], *lengths, scale, (left, right))[None]


def install(monkeypatch, name, **contents):
    module = ModuleType(name)
    vars(module).update(contents, __spec__=ModuleSpec(name, None), __path__=[])
    monkeypatch.setitem(sys.modules, name, module)
    return module


def install_flash(monkeypatch, *versions):
    """Version 4 alone leaves `flash_attn` a bare namespace."""
    for name in _requirements.FLASH_MODULES.values():
        monkeypatch.setitem(sys.modules, name, None)
    if 4 in versions:
        install(monkeypatch, "flash_attn")
    for version in versions:
        function = {2: flash_2, 3: flash_3, 4: flash_4}[version]
        functions = {"flash_attn_varlen_func": function, "flash_attn_func": dense_flash}
        install(monkeypatch, _requirements.FLASH_MODULES[version], **functions)


def install_xformers(monkeypatch):
    masks = {name: value for name, value in globals().items() if name.startswith("BlockDiagonal")}
    install(monkeypatch, "xformers")
    install(monkeypatch, "xformers.ops", memory_efficient_attention=memory_efficient_attention)
    module = install(monkeypatch, "xformers.ops.fmha.attn_bias", _SeqLenInfo=_SeqLenInfo, **masks)
    install(monkeypatch, "xformers.ops.fmha", attn_bias=module)


@contextlib.contextmanager
def _as_plain_python():
    """A kernel runs below autograd, which the reference's gradient needs."""
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in (keys.AutogradFunctionality, keys.ADInplaceOrView):
        excluded = excluded.remove(key)
    included = torch._C._dispatch_tls_local_include_set()
    with torch._C._ForceDispatchKeyGuard(included, excluded), _disable_current_modes():
        yield


@contextlib.contextmanager
def torch_flash_on_the_cpu():
    """Gives the two CUDA ops behind `varlen_attn` a CPU kernel. Yields the list of the passes that ran."""
    ran = []

    def settings(longest_q, longest_k, causal, options):
        sides = options.get("window_size_left"), options.get("window_size_right")
        return longest_q, longest_k, options.get("scale"), _flash_window(causal, *sides, longest_k)

    def flash_forward(q, k, v, cu_q, cu_k, longest_q, longest_k, _, causal, debug, **options):
        assert q.dtype in (torch.float16, torch.bfloat16)
        ran.append("flash forward")
        out = forward(q, k, v, cu_q, cu_k, *settings(longest_q, longest_k, causal, options))
        lse = torch.zeros(q.shape[1], q.shape[0])
        return out, lse, torch.empty(2), torch.empty(()), torch.empty(0)

    def flash_backward(gradient, q, k, v, out, lse, cu_q, cu_k, *rest, **options):
        ran.append("flash backward")
        longest_q, longest_k, _, causal = rest[:4]
        given = settings(longest_q, longest_k, causal, options)
        with _as_plain_python():
            return backward(gradient, q, k, v, cu_q, cu_k, *given)

    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("_flash_attention_forward", flash_forward, "CPU")
        library.impl("_flash_attention_backward", flash_backward, "CPU")
        yield ran
