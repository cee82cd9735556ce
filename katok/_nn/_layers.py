"""Small pieces that the tokenizer's and the generator's networks share."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._ops import Ops

NORM_EPS = 1e-6
_CACHED_VALUES = 3 << 20


def layer_norm(x: Tensor) -> Tensor:
    return F.layer_norm(x, x.shape[-1:], eps=NORM_EPS)


class _OpsLinear(nn.Linear):
    """A linear layer on the back end's matmul. One too small for its speed to matter takes no `ops`."""

    def __init__(
        self, inputs: int, outputs: int, ops: Ops | None = None, *, bias: bool = True
    ) -> None:
        super().__init__(inputs, outputs, bias)
        self.product = F.linear if ops is None else ops.linear


class Linear(_OpsLinear):
    """Computes in its weight's dtype, so that a float32 residual stream can feed half-precision blocks."""

    def input_dtype(self) -> torch.dtype:
        """Gives the dtype in which an input needs no cast: the weight's, or autocast's."""
        weight = self.weight
        device = weight.device.type
        if (
            weight.dtype == torch.float64
            or device == "meta"
            or not torch.is_autocast_enabled(device)
        ):
            return weight.dtype
        return torch.get_autocast_dtype(device)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight
        if x.dtype != weight.dtype:
            x = x.to(self.input_dtype())
        return self.product(x, weight, self.bias)


class Float32Linear(_OpsLinear):
    """Computes in float32 or wider, under autocast too."""

    def forward(self, x: Tensor) -> Tensor:
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        with torch.autocast(x.device.type, enabled=False):
            return self.product(x.to(dtype), self.weight.to(dtype), self.bias.to(dtype))


class MLP(nn.Module):
    def __init__(self, width: int, hidden: int, ops: Ops) -> None:
        super().__init__()
        self.ops = ops
        self.up = Linear(width, hidden, ops)
        self.down = Linear(hidden, width, ops)

    def forward(self, x: Tensor) -> Tensor:
        """Inference on a CPU takes as many rows at a time as keep the hidden layer in cache."""
        if torch.is_grad_enabled() or not x.is_cpu:
            return self._rows(x)
        rows = max(1, _CACHED_VALUES // self.up.out_features)
        if x.numel() <= rows * x.shape[-1]:
            return self._rows(x)
        return torch.cat([self._rows(part) for part in x.flatten(0, -2).split(rows)]).view(x.shape)

    def _rows(self, x: Tensor) -> Tensor:
        return self.down(self.ops.gelu(self.up(x)))


class Residual(NamedTuple):
    """A residual stream whose last update is still to be added, which the next norm does in the same pass."""

    x: Tensor
    update: Tensor | None = None
    gate: Tensor | None = None  # (B, D), of the update


class Block(nn.Module):
    """A transformer layer: the unit of sharding, checkpointing, compiling and half precision."""


def blocks(model: nn.Module) -> list[Block]:
    return [module for module in model.modules() if isinstance(module, Block)]


def block_linears(model: nn.Module) -> list[Linear]:
    """Gives the layers whose weights may be in half precision."""
    return [
        module
        for block in blocks(model)
        for module in block.modules()
        if isinstance(module, Linear)
    ]


def init_truncated_normal(model: nn.Module) -> None:
    for module in model.modules():
        if isinstance(module, nn.Linear):
            truncated_normal(module.weight)
            if module.bias is not None:
                nn.init.zeros_(module.bias)


def truncated_normal(weight: Tensor) -> Tensor:
    return weight if weight.is_meta else nn.init.trunc_normal_(weight, std=0.02, a=-0.04, b=0.04)
