"""Small pieces that the tokenizer's and the generator's networks share."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from katok_kernels.linear import (
    Normed,
    PerSample,
    fused_linear,
    fused_mlp,
    lacks_arithmetic,
    linear,
    mlp,
)

from ._fusing import can_fuse
from ._ops import Ops

NORM_EPS = 1e-6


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

    @property
    def fusable(self) -> bool:
        return self.product is linear

    def input_dtype(self) -> torch.dtype:
        """Gives the dtype in which an input needs no cast: autocast's, or the weight's if the chip multiplies that."""
        weight = self.weight
        device = weight.device.type
        if weight.dtype == torch.float64 or device == "meta":
            return weight.dtype
        if torch.is_autocast_enabled(device):
            return torch.get_autocast_dtype(device)
        if device == "cpu" and self.fusable and lacks_arithmetic(weight.dtype):
            return torch.float32
        return weight.dtype

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight
        if x.dtype != weight.dtype:
            x = x.to(self.input_dtype())
        return self.product(x, weight, self.bias)

    def fused(self, x: Tensor | Normed, outputs: slice | None = None, **steps: Any) -> Tensor:
        """Gives all or some of the outputs, with the steps of `fused_linear`. The caller has asked `can_fuse`."""
        weight: Tensor = self.weight
        bias: Tensor | None = self.bias
        if outputs is not None:
            weight = weight[outputs]
            bias = None if bias is None else bias[outputs]
        return fused_linear(x, weight, bias, **steps)


def input_dtype(layer: nn.Module, stream: Tensor) -> torch.dtype:
    """Gives the dtype to feed a layer in. One that a user has put in our own's place gets the stream's."""
    return layer.input_dtype() if isinstance(layer, Linear) else stream.dtype


class Float32Linear(_OpsLinear):
    """Computes in float32 or wider, under autocast too."""

    def forward(self, x: Tensor) -> Tensor:
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        with torch.autocast(x.device.type, enabled=False):
            return self.product(x.to(dtype), self.weight.to(dtype), self.bias.to(dtype))


class MLP(nn.Module):
    fusable = True

    def __init__(self, width: int, hidden: int, ops: Ops) -> None:
        super().__init__()
        self.ops = ops
        self.up = Linear(width, hidden, ops)
        self.down = Linear(hidden, width, ops)

    def forward(self, x: Tensor) -> Tensor:
        if can_fuse(self, x, with_gradient=True):
            return mlp(x, *self._layers())
        return self.down(self.ops.gelu(self.up(x)))

    def fused(self, x: Normed, gate: PerSample | None = None) -> Tensor:
        """Gives the stream that `x` is the norm of, with the gated result added. The caller has asked `can_fuse`."""
        return fused_mlp(x, *self._layers(), gate)

    def _layers(self) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        return (self.up.weight, self.up.bias), (self.down.weight, self.down.bias)


def head_spans(width: int) -> tuple[slice, slice, slice]:
    """Gives where q, k and v lie among the outputs of a layer that projects to all three."""
    return slice(0, width), slice(width, 2 * width), slice(2 * width, 3 * width)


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
