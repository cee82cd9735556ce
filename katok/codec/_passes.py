"""The work on a video as a stream of passes: a tile of a window each, by window and then in raster order."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from katok_kernels.pixels import cut_patches

from ..tokenizer import KATok, Tokens, Triple, patchify
from ..video import to_float
from ._layout import Layout, Tile
from ._transfers import upload


class Window(NamedTuple):
    """The tokens of some consecutive frames."""

    frames: int  # before padding; those shared with the window before included
    tiles: list[Tokens]  # one clip each, on the host

    @property
    def token_count(self) -> int:
        return sum(len(tile.values) for tile in self.tiles)

    def max_tokens(self, registers: int) -> int:
        return sum(registers + tile.mask.numel() for tile in self.tiles)


class Clip(NamedTuple):
    """What the passes of one window share."""

    frames: int
    is_last: bool
    originals: Sequence[Tensor] = ()  # each (3, H, W), as it was given
    padded: Tensor | None = (
        None  # the same as (3, T, H, W) on the device, unless our kernels read them in place
    )


class Pass(NamedTuple):
    clip: Clip
    tile: Tile
    ends_window: bool
    tokens: Tokens | None = None
    patches: Tensor | None = None  # decoded: (P, 3 * decoder patch)


def has_pixel_kernels(model: KATok) -> bool:
    return model.device.type == "cpu" and model.ops.name("cpu") == "cpu"


def passes_of_frames(model: KATok, layout: Layout, frames: Iterable[Tensor]) -> Iterator[Pass]:
    """Cuts frames (3, H, W), uint8 or float, into passes to encode."""
    length = layout.piece[0]
    frames = iter(frames)
    held: list[Tensor] = []
    while True:
        # One frame more than a window tells whether another window follows.
        held += itertools.islice(frames, length + 1 - len(held))
        if not held:
            return
        originals = held[:length]
        in_place = has_pixel_kernels(model) and held[0].is_cpu and held[0].dtype == torch.uint8
        padded = None if in_place else _padded(upload(originals, model.device), layout)
        clip = Clip(len(originals), len(held) <= length, originals, padded)
        yield from _passes(layout, clip)
        if clip.is_last:
            return
        held = held[length - layout.overlap[0] :]


def passes_of_windows(layout: Layout, windows: Iterable[Window]) -> Iterator[Pass]:
    """Gives passes to decode."""
    for window, following in itertools.pairwise(itertools.chain(windows, [None])):
        assert window is not None
        passes = _passes(layout, Clip(window.frames, is_last=following is None))
        for one, tokens in zip(passes, window.tiles, strict=True):
            yield one._replace(tokens=tokens)


def _passes(layout: Layout, clip: Clip) -> list[Pass]:
    tiles = layout.tiles(clip.frames)
    return [Pass(clip, tile, ends_window=tile is tiles[-1]) for tile in tiles]


def _padded(video: Tensor, layout: Layout) -> Tensor:
    """Repeats the edges of a window (3, T, H, W) as far as its tiles reach."""
    last = layout.tiles(video.shape[1])[-1]
    frames, height, width = last.shape
    for axis, size in enumerate((frames, last.top + height, last.left + width), start=1):
        if size > video.shape[axis]:
            nearest = torch.arange(size, device=video.device).clamp_max_(video.shape[axis] - 1)
            video = video.index_select(axis, nearest)
    return video


def patches_of(passes: Sequence[Pass], patch: Triple) -> Tensor:
    """Gives the encoder's input for passes of one shape: float32 (B, N, 3 * patch)."""
    shape = passes[0].tile.shape
    if passes[0].clip.padded is None:
        return cut_patches([(one.clip.originals, one.tile.corner) for one in passes], shape, patch)
    tiles = []
    for one in passes:
        assert one.clip.padded is not None
        tiles.append(one.clip.padded[one.tile.area])
    return to_float(patchify(torch.stack(tiles), patch))
