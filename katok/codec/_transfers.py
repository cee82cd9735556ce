"""Copies between the host and the model's device that do not hold up the host."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Wait = Callable[[], None]


def no_wait() -> None:
    """Stands for the wait for something that is there already."""


def upload(frames: Sequence[Tensor], device: torch.device) -> Tensor:
    """Joins frames (3, H, W) as (3, T, H, W) on the device, in their own dtype."""
    first = frames[0]
    if device.type != "cuda" or not first.is_cpu:
        return torch.stack(list(frames), dim=1).to(device)
    # The reader's frames have their colours together, so in this order each is one plain copy.
    staged = torch.empty(len(frames), *first.shape[1:], 3, dtype=first.dtype, pin_memory=True)
    torch.stack([frame.permute(1, 2, 0) for frame in frames], out=staged)
    return staged.to(device, non_blocking=True).permute(3, 0, 1, 2)


def download(*tensors: Tensor) -> tuple[list[Tensor], Wait]:
    """Starts to copy tensors to the host. Gives the copies, and what to call before they are read."""
    if not tensors[0].is_cuda:
        return [tensor.cpu() for tensor in tensors], no_wait
    copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
    arrived = torch.cuda.Event()
    arrived.record(torch.cuda.current_stream(tensors[0].device))
    return copies, arrived.synchronize
