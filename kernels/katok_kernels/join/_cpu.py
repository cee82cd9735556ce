"""join on the C++ kernels. `streams` are the first's keys and values, then the second's."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._native import call, unit_stride


def _run(kernel: str, streams: Sequence[Tensor], joint: Sequence[Tensor], order: Tensor) -> None:
    for part, whole in enumerate(joint):
        first, second = (unit_stride(x.flatten(1)) for x in streams[part::2])
        size = whole.element_size()
        call(
            kernel, first, first.stride(0) * size, first.shape[0], second, second.stride(0) * size,
            order, order.shape[0], first.shape[1] * size, whole, torch.get_num_threads(),
        )  # fmt: skip


def join(streams: Sequence[Tensor], joint: Sequence[Tensor], order: Tensor) -> None:
    _run("join_rows", streams, joint, order)


def split(streams: Sequence[Tensor], joint: Sequence[Tensor], order: Tensor) -> None:
    _run("split_rows", streams, joint, order)
