"""How a video of any length and size is cut: padding, then overlapping windows in time and tiles in space."""

import itertools
import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import NamedTuple

from .._base import InputError
from ..tokenizer import TokenizerConfig, Triple


def _round_up(value: int, step: int) -> int:
    return math.ceil(value / step) * step


class Tile(NamedTuple):
    """The part of a window that one pass takes."""

    top: int
    left: int
    shape: Triple  # with its padding

    @property
    def corner(self) -> tuple[int, int]:
        return self.top, self.left

    @property
    def area(self) -> tuple[EllipsisType, slice, slice]:
        """Indexes the tile in a tensor (..., H, W)."""
        _, height, width = self.shape
        return ..., slice(self.top, self.top + height), slice(self.left, self.left + width)


@dataclass(frozen=True)
class Layout:
    """How one video is cut. Token files store it, so a later way of planning cannot spoil them."""

    height: int
    width: int
    piece: Triple  # a full window's frames, and a tile's height and width
    overlap: Triple
    frame_step: int  # a short last window is padded to a multiple of this
    last_tile: tuple[int, int] | None = (
        None  # the height of the last row and the width of the last column, if less
    )

    def _starts(self, axis: int, length: int) -> range:
        overlap = self.overlap[axis]
        return range(0, max(1, length - overlap), self.piece[axis] - overlap)

    def window_starts(self, frames: int) -> range:
        return self._starts(0, frames)

    @property
    def tile_tops(self) -> range:
        return self._starts(1, self.height)

    @property
    def tile_lefts(self) -> range:
        return self._starts(2, self.width)

    @property
    def tile_count(self) -> int:
        return len(self.tile_tops) * len(self.tile_lefts)

    @property
    def remainder(self) -> tuple[int, int]:
        """The height and width of the video that the last tile has to cover."""
        return self.height - self.tile_tops[-1], self.width - self.tile_lefts[-1]

    def tiles(self, frames: int) -> list[Tile]:
        """Gives the tiles of a window of this many frames, in raster order."""
        padded_frames = _round_up(frames, self.frame_step)
        last_height, last_width = self.last_tile or self.piece[1:]
        rows = [(top, self.piece[1]) for top in self.tile_tops[:-1]]
        rows.append((self.tile_tops[-1], last_height))
        columns = [(left, self.piece[2]) for left in self.tile_lefts[:-1]]
        columns.append((self.tile_lefts[-1], last_width))
        return [
            Tile(top, left, (padded_frames, height, width))
            for (top, height), (left, width) in itertools.product(rows, columns)
        ]


def plan(config: TokenizerConfig, frames: int, height: int, width: int) -> Layout:
    """Cuts a video into as few passes as the model allows. `frames` may be an estimate."""
    if config.query_grid or config.channels != 3:
        raise InputError(
            "a model with a fixed query grid, or without 3 channels, works only through encode and decode"
        )
    frame_step, height_step, width_step = config.unit

    # In space: one tile if any pass takes the frame whole, and otherwise tiles no larger than the first pass.
    tile_height = _round_up(height, height_step)
    tile_width = _round_up(width, width_step)
    shared_rows = shared_columns = 0
    if not _window_lengths(config, tile_height, tile_width):
        tile_height, shared_rows = _tile_side(config, 1, height)
        tile_width, shared_columns = _tile_side(config, 2, width)

    # In time: attention's cost is quadratic, so a clip that needs several windows does not take the longest.
    longest = max(_window_lengths(config, tile_height, tile_width), default=frame_step)
    if frames > longest:
        longest = min(longest, config.passes[0][0])
    window = max(frame_step, longest // frame_step * frame_step)
    shared_frames = min(config.overlap[0], window // 2)

    piece = (window, tile_height, tile_width)
    overlap = (shared_frames, shared_rows, shared_columns)
    return _trimmed(Layout(height, width, piece, overlap, frame_step), config.unit)


def _trimmed(layout: Layout, unit: Triple) -> Layout:
    """Drops the last tiles' patches that hold only padding. Half a tile stays, as no model is trained on slivers."""
    height, width = (
        _round_up(max(needed, side // 2 + 1), step)
        for needed, side, step in zip(layout.remainder, layout.piece[1:], unit[1:], strict=True)
    )
    if (height, width) == layout.piece[1:]:
        return layout
    return replace(layout, last_tile=(height, width))


def _window_lengths(config: TokenizerConfig, height: int, width: int) -> list[int]:
    """Gives the frames of each pass that can take a tile of this size."""
    return [
        frames for frames, tallest, widest in config.passes if height <= tallest and width <= widest
    ]


def _tile_side(config: TokenizerConfig, axis: int, side: int) -> tuple[int, int]:
    """Gives the size and overlap of the fewest tiles, all of one size, that cover this side."""
    step = config.unit[axis]
    largest = max(step, config.passes[0][axis] // step * step)
    if _round_up(side, step) <= largest:
        return _round_up(side, step), 0
    overlap = min(config.overlap[axis], largest // 3)
    count = math.ceil((side - overlap) / (largest - overlap))
    return _round_up(math.ceil((side - overlap) / count) + overlap, step), overlap
