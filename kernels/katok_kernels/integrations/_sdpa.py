"""PyTorch's scaled_dot_product_attention on our kernels, as a function and as a patch."""

import contextlib
import functools
import types
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._backends import check_named
from ..attention._op import BACKENDS
from ._reasons import FUSED, OUTCOMES
from ._route import Call, route

_PYTORCHS = F.scaled_dot_product_attention
# A mode is switched off inside each function that it handles, and these run attention inside: a module's own, or that
# which activation checkpointing computes again.
_CALLERS = frozenset(
    {F.multi_head_attention_forward, Tensor.backward, torch.autograd.backward, torch.autograd.grad}
)


@functools.cache
def _body_of(caller: Any) -> Callable[..., Any]:
    """A copy of one of `_CALLERS` that does not hand itself to the mode again.

    `torch.overrides.redispatch_function` does this too, but older releases of PyTorch lack it.
    """
    checks = dict.fromkeys(("has_torch_function", "has_torch_function_unary"), lambda _: False)
    body = types.FunctionType(
        caller.__code__, caller.__globals__ | checks, None, caller.__defaults__
    )
    body.__kwdefaults__ = caller.__kwdefaults__
    return body


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
    *,
    backend: str | None = None,
) -> Tensor:
    """`torch.nn.functional.scaled_dot_product_attention`, with its layout, meanings and results.

    A mask that only pads keys becomes a key bias. Dropout, masks that differ by query or head, and whatever else our
    kernels cannot take go to PyTorch.

    Args:
        query: (..., H, Nq, D).
        key, value: (..., Hk, Nk, D) and (..., Hk, Nk, Dv).
        is_causal: the first query lines up with the first key, unlike `attention`'s `causal`.
        backend: with None, a call also goes to PyTorch where that is as fast. With a name, it never does so for speed.

    Returns:
        (..., H, Nq, Dv).
    """
    check_named(backend, BACKENDS)
    out, _ = route(
        Call(query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa), backend
    )
    if out is None:
        return _PYTORCHS(
            query, key, value, attn_mask, dropout_p, is_causal, scale=scale, enable_gqa=enable_gqa
        )
    return out


class SdpaCalls:
    """Where the calls inside `patch_sdpa` ran."""

    def __init__(self) -> None:
        self._eager: Counter[str] = Counter()
        # A compiled graph counts in a tensor. A Python number would be compiled in, and each call would recompile.
        with torch.inference_mode(False):
            self._compiled = torch.zeros(len(OUTCOMES), dtype=torch.int64, device="cpu")

    @property
    def fused(self) -> int:
        """How many ran on our kernels."""
        return self._totals()[FUSED]

    @property
    def passed_on(self) -> Counter[str]:
        """How many went to PyTorch, for each reason."""
        totals = self._totals()
        del totals[FUSED]
        return totals

    def __repr__(self) -> str:
        return f"SdpaCalls(fused={self.fused}, passed_on={dict(self.passed_on)})"

    def _totals(self) -> Counter[str]:
        return self._eager + Counter(dict(zip(OUTCOMES, self._compiled.tolist(), strict=True)))

    def _count(self, outcome: str | Tensor) -> None:
        if isinstance(outcome, Tensor):
            self._compiled += torch.arange(len(OUTCOMES), device="cpu") == outcome
        elif torch.compiler.is_dynamo_compiling():
            self._compiled[OUTCOMES.index(outcome)] += 1
        else:
            self._eager[outcome] += 1


class _Patch(TorchFunctionMode):
    def __init__(self, backend: str | None) -> None:
        super().__init__()
        self.backend = backend
        self.calls = SdpaCalls()

    def __torch_function__(
        self, func: Callable, _: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is _PYTORCHS:
            out, outcome = route(Call(*args, **kwargs), self.backend)
            self.calls._count(outcome)
            if out is not None:
                return out
        elif func in _CALLERS and not torch.compiler.is_dynamo_compiling():
            with self:
                return _body_of(func)(*args, **kwargs)
        return func(*args, **kwargs)


@contextlib.contextmanager
def patch_sdpa(backend: str | None = None) -> Iterator[SdpaCalls]:
    """A context in which this thread's calls of `F.scaled_dot_product_attention` go through ours.

        with patch_sdpa() as calls:
            model(x)
        print(calls.fused, calls.passed_on)

    With activation checkpointing, run the backward pass inside it too, so that both passes take the same route.

    Args:
        backend: as for `scaled_dot_product_attention`.
    """
    check_named(backend, BACKENDS)
    patch = _Patch(backend)
    with patch:
        yield patch.calls
