"""Encoding and decoding a stream of frames, a window at a time.

These generators may hold threads, so a caller that can stop early closes them.
"""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator

import torch
from torch import Tensor

from ..tokenizer import KATok, TokenizerConfig, pixel_mask
from ._batches import decoded, encoded, running
from ._layout import Layout
from ._passes import Pass, Window, passes_of_frames, passes_of_windows
from ._stitching import Decoded, stitch
from ._threads import write_behind


def encode_windows(
    model: KATok, layout: Layout, frames: Iterable[Tensor], budget: int | None = None
) -> Generator[Window, None, None]:
    """Encodes frames (3, H, W), uint8 or float. `budget` holds for each pass: each tile of each window."""
    passes = passes_of_frames(model, layout, frames)
    with running(model, layout, passes, functools.partial(encoded, model, budget)) as (results, _):
        tiles = []
        for one in results:
            assert one.tokens is not None
            tiles.append(one.tokens)
            if one.ends_window:
                yield Window(one.clip.frames, tiles)
                tiles = []


def decode_windows(
    model: KATok, layout: Layout, windows: Iterable[Window], *, as_pixels: bool = False
) -> Generator[Decoded, None, None]:
    """Gives the video in order: as floats on the device, or as uint8 on the host."""
    passes = passes_of_windows(layout, windows)
    with running(model, layout, passes, functools.partial(decoded, model)) as (results, threads):
        yield from stitch(model, layout, results, threads, as_pixels=as_pixels)


def reconstruct_windows(
    model: KATok, layout: Layout, frames: Iterable[Tensor], budget: int | None = None
) -> Generator[Decoded, None, None]:
    """Gives what decoding the encoded uint8 frames would, as uint8 on the host, with its error."""

    def there_and_back(passes: list[Pass]) -> list[Pass]:
        return decoded(model, encoded(model, budget, passes))

    passes = passes_of_frames(model, layout, frames)
    with running(model, layout, passes, there_and_back) as (results, threads):
        yield from stitch(model, layout, results, threads, as_pixels=True)


@contextlib.contextmanager
def writing_frames(
    write: Callable[[Decoded, int], None], depth: int
) -> Iterator[Callable[[Decoded], None]]:
    """Gives a function that hands a part to a thread, which waits for it and calls `write` on each frame's number."""

    def write_later(part: Decoded) -> None:
        later(part.wait)
        for index in range(part.video.shape[1]):
            later(write, part, index)

    with write_behind(depth) as later:
        yield write_later


def kept_pixels(config: TokenizerConfig, layout: Layout, part: Decoded) -> Tensor:
    """Marks, as bool (t, H, W), the pixels whose patch was kept. Where tiles overlap, the later one shows."""
    frames = part.video.shape[1]
    kept = torch.empty(frames, layout.height, layout.width, dtype=torch.bool)
    for tile, tokens in zip(layout.tiles(part.window.frames), part.window.tiles, strict=True):
        shown = kept[tile.area]
        _, height, width = shown.shape
        shown.copy_(pixel_mask(tokens.mask[0], config.patch)[:frames, :height, :width])
    return kept
