"""What the frozen networks of the losses share."""

import contextlib
from typing import TypeVar

import torch
from torch import Tensor, nn

from katok_kernels.linear import lacks_arithmetic

Network = TypeVar("Network", bound=nn.Module)


def frozen(network: Network) -> Network:
    return network.eval().requires_grad_(False)


def fastest_precision(x: Tensor) -> contextlib.AbstractContextManager:
    """Turns autocast off for float32 `x` on a processor where PyTorch would only emulate half precision."""
    if x.is_cpu and x.dtype == torch.float32 and lacks_arithmetic(torch.get_autocast_dtype("cpu")):
        return torch.autocast("cpu", enabled=False)
    return contextlib.nullcontext()


def standardized(x: Tensor, mean: tuple[float, ...], std: tuple[float, ...]) -> Tensor:
    """(B, 3, ...) in [-1, 1], for a network that wants (x - mean) / std of values in [0, 1].

    Channel by channel, since a tensor of constants would be a copy to the device that the host waits for.
    """
    channels = zip(x.unbind(1), mean, std, strict=True)
    return torch.stack([(channel + (1 - 2 * m)) / (2 * s) for channel, m, s in channels], dim=1)


IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
