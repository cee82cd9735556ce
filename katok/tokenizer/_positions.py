"""The rotary position of each row."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from katok_kernels import rope3d_table
from katok_kernels.linear import is_untraced

from .._base import InputError
from ._config import TokenizerConfig, Triple

Table = TypeVar("Table", bound=Callable[..., Tensor])

_REMEMBERED = 8  # of each kind: a video has up to four shapes of tile, and a model two grids
# Between the registers' position and the first cell's, so that they are no cell's neighbours.
_REGISTER_GAP = 3


def _remembered_on_cpus(make: Table) -> Table:
    """Makes a table once for each shape, if its last argument is the CPU. Callers must not write to it."""
    remembered = functools.lru_cache(_REMEMBERED)(torch.inference_mode(False)(make))

    @functools.wraps(make)
    def table(*arguments: Any, **options: Any) -> Tensor:
        is_lasting = arguments[-1].type == "cpu" and is_untraced()
        return (remembered if is_lasting else make)(*arguments, **options)

    return cast(Table, table)


def cells(grid: Triple, device: torch.device | None = None) -> Tensor:
    """int64 (N, 3): each cell's (t, h, w), in raster order."""
    axes = [torch.arange(size, device=device) for size in grid]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1).flatten(0, 2)


def positions(
    config: TokenizerConfig, grid: Triple, device: torch.device, within: Triple | None = None
) -> Tensor:
    """float64 (N, 3) for the cells of `grid`. With `within`, in the units of that coarser grid."""
    axes = list(cells(grid, device).double().unbind(-1))
    if within is not None:
        axes = [
            (axis + 0.5) * coarse / fine - 0.5
            for axis, coarse, fine in zip(axes, within, grid, strict=True)
        ]
    if (
        config.slab_group > 1
    ):  # the slabs of a group share a time, and an embedding tells them apart
        axes[0] = ((axes[0] + 0.5) / config.slab_group).floor()
    for axis, base in enumerate(config.rope_base_grid or (), start=1):
        size = (within or grid)[axis]
        if size == 1:
            raise InputError("a model with rope_base_grid needs at least two patches each way")
        axes[axis] = axes[axis] * (base - 1) / (size - 1)
    return torch.stack(axes, dim=-1)


def with_registers(x: Tensor, registers: int) -> Tensor:
    """(N, C) -> (R + N, C): registers sit in front, at position zero."""
    return F.pad(x, (0, 0, registers, 0))


@_remembered_on_cpus
def paper_rope(
    config: TokenizerConfig,
    grid: Triple,
    device: torch.device,
    *,
    registers: int = 0,
    within: Triple | None = None,
) -> Tensor:
    """(registers + N, pairs, 2): the rotary table of `positions`."""
    rows = positions(config, grid, device, within)
    return rope3d_table(with_registers(rows, registers) if registers else rows, config.head_width)


@_remembered_on_cpus
def grid_rope(head_width: int, grid: Triple, device: torch.device, *, registers: int = 0) -> Tensor:
    """The same for the grid architecture."""
    rows = cells(grid, device)
    if registers:
        rows = with_registers(rows + _REGISTER_GAP, registers)
    return rope3d_table(rows, head_width)


@_remembered_on_cpus
def slab_phase(grid: Triple, period: int, device: torch.device) -> Tensor:
    """int64 (N,): each cell's place in time within its group of `period` slabs."""
    return cells(grid, device)[:, 0] % period
