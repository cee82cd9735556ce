"""The precision that the references compute in."""

import torch
from torch import Tensor


def widen(x: Tensor) -> Tensor:
    """`x` in float32, or in float64 if it is already."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
