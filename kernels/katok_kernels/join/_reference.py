"""The specification of join."""

import torch
from torch import Tensor


def join(first: Tensor, second: Tensor, order: Tensor) -> Tensor:
    """Of the keys, or of the values."""
    return torch.cat([first, second]).index_select(0, order)
