"""Argument checks. Each failure is a ValueError that names the argument."""

import operator

import torch
from torch import Tensor

from ._autograd import in_forward_mode

Shape = tuple[int | str, ...]  # a name stands for any size


def check_tensor(
    name: str, x: Tensor, shape: Shape, like: Tensor | None = None, dtype: torch.dtype | None = None
) -> None:
    """`x` has this shape, `like`'s device, and this dtype (by default, any floating one)."""
    check_layout(name, x, shape, like)
    if not (x.dtype.is_floating_point if dtype is None else x.dtype == dtype):
        raise ValueError(f"{name} must have dtype {dtype or 'floating point'}, not {x.dtype}")


def _fits(sizes: torch.Size, shape: Shape) -> bool:
    """Every call of every op comes through here, so it is a plain loop."""
    if type(shape) is torch.Size:
        return sizes == shape
    if len(sizes) != len(shape):
        return False
    for axis, wanted in enumerate(shape):  # noqa: SIM110
        if type(wanted) is not str and wanted != sizes[axis]:
            return False
    return True


def check_layout(name: str, x: Tensor, shape: Shape, like: Tensor | None = None) -> None:
    if not isinstance(x, Tensor):
        raise ValueError(f"{name} must be a tensor, not {type(x).__name__}")
    if not _fits(x.shape, shape):
        raise ValueError(
            f"{name} must have shape ({', '.join(map(str, shape))}), not {tuple(x.shape)}"
        )
    if like is not None and x.device != like.device:
        raise ValueError(
            f"{name} is on device {x.device}, but the other arguments are on {like.device}"
        )


def check_constant(name: str, value: float) -> None:
    """The kernels take this argument as a plain number, so a tensor's gradient would be lost."""
    if isinstance(value, Tensor) and (value.requires_grad or in_forward_mode()):
        raise ValueError(f"{name} must be a number, since it gets no gradient")


def check_offsets(
    name: str, cu_seqlens: Tensor, like: Tensor, entries: int | str = "B + 1"
) -> None:
    check_tensor(name, cu_seqlens, (entries,), like, torch.int32)
    if cu_seqlens.shape[0] == 0:
        raise ValueError(f"{name} must have at least one entry")


def check_offset_values(
    name: str, cu_seqlens: Tensor, total: int, longest: int | None = None
) -> None:
    """Checks the values where reading them is free. GPU kernels clamp them instead."""
    if not cu_seqlens.is_cpu:
        return
    offsets = cu_seqlens.tolist()
    lengths = list(map(operator.sub, offsets[1:], offsets)) or [0]
    if offsets[0] != 0 or min(lengths) < 0:
        raise ValueError(f"{name} must start at 0 and never decrease")
    if offsets[-1] > total:
        raise ValueError(f"{name} ends at {offsets[-1]}, but there are only {total} tokens")
    if longest is not None and max(lengths) > longest:
        limit = name.replace("cu_seqlens", "max_seqlen")
        raise ValueError(f"{limit} is {longest}, but {name} holds a sequence of {max(lengths)}")


def checked_offsets(cu_seqlens: Tensor | None, x: Tensor) -> Tensor | None:
    """The offsets of the packed `x`, if it has any, as the kernels read them."""
    if cu_seqlens is None:
        return None
    check_offset_values("cu_seqlens", cu_seqlens, x.shape[0])
    return cu_seqlens.contiguous()


def check_index(index: Tensor, rows: int) -> None:
    if index.device.type != "cpu" or not len(index):
        return
    if index.min() < -1 or index.max() >= rows:
        raise ValueError(
            f"index must lie in [-1, {rows}), not [{int(index.min())}, {int(index.max())}]"
        )
    if (torch.bincount(index + 1)[1:] > 1).any():
        raise ValueError("index names a place twice")
