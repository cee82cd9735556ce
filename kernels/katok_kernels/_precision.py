"""The precision that the ops compute in."""

import torch
from torch import Tensor


def widen(x: Tensor) -> Tensor:
    """`x` in float32, or in float64 if it is already."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def autocast_dtype(x: Tensor) -> torch.dtype | None:
    """The dtype that autocast would run a matmul on `x` in, or None where it leaves `x` alone."""
    if not torch._C._is_any_autocast_enabled():  # the quickest answer, and the usual one
        return None
    device = x.device.type
    if device == "meta" or x.dtype == torch.float64 or not torch.is_autocast_enabled(device):
        return None
    return torch.get_autocast_dtype(device)
