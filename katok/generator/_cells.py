"""Grid cells as coordinates in [-1, 1], and back."""

import torch
from torch import Tensor

Grid = tuple[int, int, int]


def coordinates(cell: Tensor, grid: Grid) -> Tensor:
    """Raster indices (...) -> (..., 3). An axis of one cell gives 0."""
    axes = cell // (grid[1] * grid[2]), cell // grid[2] % grid[1], cell % grid[2]
    steps = (torch.linspace(-1 if size > 1 else 0, 1, size, device=cell.device) for size in grid)
    return torch.stack([along[axis] for along, axis in zip(steps, axes, strict=True)], dim=-1)


def nearest_cell(positions: Tensor, grid: Grid) -> Tensor:
    """(..., 3) -> raster indices (...)."""
    shares = ((positions.clamp(-1, 1) + 1) / 2).unbind(-1)
    t, h, w = ((share * (size - 1)).round().long() for share, size in zip(shares, grid, strict=True))
    return (t * grid[1] + h) * grid[2] + w


def top_cells(scores: Tensor, counts: Tensor) -> Tensor:
    """bool (B, G): each sample's `counts` highest scores."""
    return scores.argsort(dim=1, descending=True, stable=True).argsort(dim=1) < counts[:, None]


def positions_of(mask: Tensor, grid: Grid, registers: int, length: int) -> Tensor:
    """bool (B, G) -> (B, length, 3): zeros for the registers, the mask's cells in raster order, then zeros."""
    kept, cell = mask.byte().sort(dim=1, descending=True, stable=True)
    placed = torch.where(kept[..., None].bool(), coordinates(cell, grid), 0)
    return torch.nn.functional.pad(placed, (0, 0, registers, length - registers - mask.shape[1]))
