"""Which side a tensor lies on. All values are in the host's memory, and a storage carries a mark."""

import contextlib
import enum
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

CPU = torch.device("cpu")
CUDA = torch.device("cuda", 0)

_unmasked = 0


class Side(enum.Enum):
    HOST = enum.auto()
    DEVICE = enum.auto()
    EITHER = enum.auto()  # made by PyTorch's C++, on what it took for its input's device


def side_of(x: Tensor) -> Side:
    if not torch._C._has_storage(x):
        return Side.EITHER
    return getattr(x.untyped_storage(), "_side", Side.HOST)


def put(x: Tensor, side: Side) -> Tensor:
    if torch._C._has_storage(x):
        x.untyped_storage()._side = side
    return x


def looks_on_device(x: Tensor) -> bool:
    return not _unmasked and side_of(x) is Side.DEVICE


def names_cuda(device: Any) -> bool:
    return device is not None and (isinstance(device, int) or torch.device(device).type == "cuda")


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from tensors_in(item)


@contextlib.contextmanager
def unmasked() -> Iterator[None]:
    """Inside, every tensor is the CPU tensor that it really is, and nothing is counted."""
    global _unmasked
    _unmasked += 1
    try:
        with _disable_current_modes():
            yield
    finally:
        _unmasked -= 1
