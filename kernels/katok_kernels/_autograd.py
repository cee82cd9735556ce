"""The autograd kernel of our custom ops.

The one that `torch.library.register_autograd` builds fails under `torch.func.grad`, and drops forward-mode tangents
without a word. This one records a single level of differentiation, as the kernels of PyTorch's own ops do.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction


def transformed() -> bool:
    """Whether the call is inside a transform of `torch.func`, where `requires_grad` tells only of the innermost."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def _refuse_tangents(ctx: Any, *tangents: Any) -> None:
    raise NotImplementedError(
        "katok's kernels have no forward-mode derivative; use backend='reference'"
    )


def autograd_kernel(
    op: Any, save: Callable[..., None], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """The function to register for `op` under the Autograd key."""

    def run(keyset: Any, *inputs: Any) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return op.redispatch(keyset & torch._C._after_autograd_keyset, *inputs)

    def forward(ctx: Any, *arguments: Any) -> Any:
        *inputs, keyset = arguments
        if (
            transformed()
        ):  # a Function turns both modes off, but the outer transforms must still see the op
            with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True):
                output = run(keyset, *inputs)
        else:
            output = run(keyset, *inputs)
        save(ctx, tuple(inputs), output)
        return output

    methods = {
        "forward": staticmethod(forward),
        "backward": staticmethod(lambda ctx, *gradients: (*backward(ctx, *gradients), None)),
        "jvp": staticmethod(_refuse_tangents),
    }
    function: Any = type(f"katok_{op._opname}", (_SingleLevelFunction,), methods)

    def kernel(keyset: Any, *inputs: Any) -> Any:
        if transformed():
            with enable_single_level_autograd_function():
                return function.apply(*inputs, keyset)
        if in_forward_mode() or (torch.is_grad_enabled() and torch._C._any_requires_grad(*inputs)):
            return function.apply(*inputs, keyset)
        return run(keyset, *inputs)

    return kernel


def direct_function(
    name: str, body: Callable[..., Any], save: Callable[..., None], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """Runs `body` and records it for autograd, with no dispatcher. It serves plain tensors outside any transform."""

    def forward(ctx: Any, *inputs: Any) -> Any:
        output = body(*inputs)
        save(ctx, inputs, output)
        return output

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(f"katok_{name}", (_SingleLevelFunction,), methods)
    return function.apply
