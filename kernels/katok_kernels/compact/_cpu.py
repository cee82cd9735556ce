"""Compaction on the C++ kernels."""

import torch
from torch import Tensor

from .._native import call, output, unit_stride


def compact(x: Tensor, decision: Tensor, registers: int, count: int | None) -> tuple[Tensor, Tensor, Tensor]:
    batch, length = x.shape[:2]
    index = x.new_empty(batch * length, dtype=torch.int64)
    cu_seqlens = x.new_empty(batch + 1, dtype=torch.int32)
    if decision.dtype == torch.bool:
        call("scan_mask", decision, batch, length, index, cu_seqlens)
    else:
        call("scan_logits", decision, registers, batch, length, index, cu_seqlens)
    kept = int(cu_seqlens[-1])
    count = kept if count is None else count
    index = torch.cat([index[: min(kept, count)], index.new_full((max(0, count - kept),), -1)])
    return gather(x.flatten(0, 1), index), index, cu_seqlens.clamp_max(count)


def _move(kernel: str, source: Tensor, index: Tensor, dense_rows: int, out_rows: int) -> Tensor:
    source, size = unit_stride(source), source.element_size()
    out = output(source, (out_rows, source.shape[1]))
    stride, width = source.stride(0) * size, source.shape[1] * size
    call(kernel, source, stride, dense_rows, index, len(index), width, out, torch.get_num_threads())
    return out


def gather(dense: Tensor, index: Tensor) -> Tensor:
    return _move("gather_rows", dense, index, len(dense), len(index))


def scatter(packed: Tensor, index: Tensor, rows: int) -> Tensor:
    return _move("scatter_rows", packed, index, rows, rows)
