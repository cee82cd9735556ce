"""On a CPU, a block runs each linear layer in one pass with the steps around it. This says when it may."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules

from katok_kernels.linear import takes

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = tuple(f"_global{name}" for name in _HOOKS)


def is_watched(layer: nn.Module) -> bool:
    """Whether someone has hooked, wrapped or replaced the layer, so that it must be called."""
    attributes = vars(layer)
    if "forward" in attributes or any(attributes[name] for name in _HOOKS):
        return True
    # A subclass must say so for itself, since it may compute something else.
    return "fusable" not in vars(type(layer))


def can_fuse(
    module: nn.Module, x: Tensor, *others: Tensor | None, with_gradient: bool = False
) -> bool:
    """Whether `module`, which has `ops`, may work on these inputs without calling the layers inside it.

    Args:
        with_gradient: whether its fused form has a gradient.
    """
    ops: Any = module.ops
    if not x.is_cpu or not ops.fuses or torch.compiler.is_compiling():
        return False
    _, *layers = module.modules()
    if any(map(is_watched, layers)) or any(getattr(modules, name) for name in _GLOBAL_HOOKS):
        return False
    if not all(layer.fusable for layer in layers):
        return False
    inputs = [x, *(other for other in others if other is not None)]
    weights = list(module.parameters())
    if (
        not with_gradient
        and torch.is_grad_enabled()
        and any(each.requires_grad for each in (*inputs, *weights))
    ):
        return False
    return takes(inputs, weights)
