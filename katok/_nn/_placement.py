"""Putting a model on a device, in a dtype."""

from typing import TypeVar

import torch
from torch import nn

from .._base import DtypeLike, as_dtype, checked_device
from ._layers import block_linears

Model = TypeVar("Model", bound=nn.Module)


def parameter_count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def place(model: Model, device: torch.device | str, dtype: DtypeLike | None) -> Model:
    """Moves the model, and casts its blocks' matrices. The rest stays in float32, where the precision matters."""
    dtype = None if dtype is None else as_dtype(dtype)
    if dtype == torch.float64:
        model.double()
    for layer in block_linears(model):
        layer.to(dtype)
    return model.to(checked_device(device))
