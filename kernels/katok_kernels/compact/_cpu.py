"""Compaction on the C++ kernels."""

import ctypes

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import check_index
from .._native import call, output, unit_stride


def compact(
    x: Tensor, decision: Tensor, registers: int, count: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    batch, length = x.shape[:2]
    index = x.new_empty(batch * length, dtype=torch.int64)
    cu_seqlens = x.new_empty(batch + 1, dtype=torch.int32)
    total = ctypes.c_int64()  # far quicker to make and to read than a tensor
    results = (index, cu_seqlens, ctypes.byref(total))
    if decision.dtype == torch.bool:
        call("scan_mask", decision, batch, length, *results)
    else:
        call("scan_logits", decision, registers, batch, length, *results)
    index.resize_(total.value)
    if count is not None:  # the caller has checked that they fit
        index = F.pad(index, (0, count - total.value), value=-1)
    return gather(x.flatten(0, 1), index), index, cu_seqlens


def _move(
    kernel: str, source: Tensor, index: Tensor, dense_rows: int, out_rows: int, *more: object
) -> Tensor:
    source = unit_stride(source)
    channels = source.shape[1]
    out = output(source, (out_rows, channels))
    item_bytes = source.element_size()
    stride = source.stride(0) * item_bytes
    width = channels * item_bytes
    threads = torch.get_num_threads()
    call(kernel, source, stride, dense_rows, index, index.shape[0], width, out, threads, *more)
    return out


def gather(dense: Tensor, index: Tensor) -> Tensor:
    return _move("gather_rows", dense, index, dense.shape[0], index.shape[0])


def scatter(packed: Tensor, index: Tensor, rows: int) -> Tensor:
    misplaced = ctypes.c_int64()
    dense = _move("scatter_rows", packed, index, rows, rows, ctypes.byref(misplaced))
    if misplaced.value:
        check_index(index, rows)
    return dense
