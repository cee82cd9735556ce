"""Decoded passes to frames, with a cross-fade where tiles and windows overlap."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from katok_kernels.pixels import Canvas, Seams

from ..tokenizer import KATok, Tokens, Triple, unpatchify
from ..video import squared_error, to_float, to_pixels
from ._layout import Layout
from ._passes import Clip, Pass, Window, has_pixel_kernels
from ._transfers import Wait, download, no_wait

_ROWS = 2  # the axes of a video (3, T, H, W)
_COLUMNS = 3


class Decoded(NamedTuple):
    """A window's frames, but for those that the next window will change."""

    video: Tensor  # (3, t, H, W): float32 on the device and not clamped, or uint8 on the host
    window: Window
    originals: Sequence[Tensor]  # each (3, H, W), if the window was just encoded
    squared_error: Tensor | None  # float64 () on the device: of the clamped floats against those
    wait: Wait  # to call before `video` is read


def stitch(
    model: KATok, layout: Layout, passes: Iterable[Pass], threads: int, *, as_pixels: bool
) -> Iterator[Decoded]:
    """Gives the video in order. Each piece fades in over those to its left, above it and before it."""
    patch = model.config.decoder_patch
    if has_pixel_kernels(model):
        return _stitch_fused(layout, patch, passes, as_pixels, threads)
    return _stitch_plainly(layout, patch, passes, as_pixels)


def _stitch_fused(
    layout: Layout, patch: Triple, passes: Iterable[Pass], as_pixels: bool, threads: int
) -> Iterator[Decoded]:
    """Finishes each tile as it comes, so that no whole window is ever held in floats."""
    seams = Seams((layout.height, layout.width), layout.piece, layout.overlap)
    tiles: list[Tokens] = []
    for one in passes:
        assert one.tokens is not None and one.patches is not None
        clip = one.clip
        if not tiles:
            originals = clip.originals or None
            canvas = Canvas(
                seams, clip.frames, last=clip.is_last, as_pixels=as_pixels, originals=originals
            )
        canvas.lay(one.patches, one.tile.corner, one.tile.shape, patch, threads)
        tiles.append(one.tokens)
        ends_window = one.ends_window
        del one  # which would hold its whole batch of floats during the wait for the next
        if ends_window:
            error = canvas.squared_errors.sum() if clip.originals else None
            yield Decoded(canvas.video, Window(clip.frames, tiles), clip.originals, error, no_wait)
            tiles = []


def _stitch_plainly(
    layout: Layout, patch: Triple, passes: Iterable[Pass], as_pixels: bool
) -> Iterator[Decoded]:
    """Runs on any device, and is the specification of the fused way."""
    shared_frames, shared_rows, shared_columns = layout.overlap
    last_left = layout.tile_lefts[-1]
    fades = _Fades()
    tail = None
    tiles = []
    for one in passes:
        assert one.tokens is not None and one.patches is not None
        clip = one.clip
        top, left = one.tile.corner
        tiles.append(one.tokens)
        tile = unpatchify(one.patches[None], one.tile.shape, patch)[0]
        tile = tile[:, : clip.frames, : layout.height - top, : layout.width - left]

        # Tiles make a row, and rows make the window.
        if left == 0:
            row = _with_room(tile, _COLUMNS, layout.width)
        fades.lay(row, tile, _COLUMNS, left, shared_columns)
        if left != last_left:
            continue
        if top == 0:
            video = _with_room(row, _ROWS, layout.height)
        fades.lay(video, row, _ROWS, top, shared_rows)
        if not one.ends_window:
            continue

        # The window's last frames wait for the next window.
        if tail is not None:
            video[:, :shared_frames] = fades.blend(tail, video[:, :shared_frames], axis=1)
        finished = clip.frames if clip.is_last else clip.frames - shared_frames
        tail = video[:, finished:].clone()
        yield _finished(video[:, :finished], clip, Window(clip.frames, tiles), as_pixels)
        tiles = []


def _with_room(piece: Tensor, axis: int, size: int) -> Tensor:
    """Gives a canvas of this size along an axis, which is the piece itself if that fills it."""
    if piece.shape[axis] == size:
        return piece
    shape = list(piece.shape)
    shape[axis] = size
    return piece.new_empty(shape)


class _Fades:
    """Cross-fades of videos (3, T, H, W). The weights of each axis are made once."""

    def __init__(self) -> None:
        self._weights: dict[int, Tensor] = {}

    def blend(self, under: Tensor, over: Tensor, axis: int) -> Tensor:
        """Fades `over` in along an axis, in the place of `under`."""
        if axis not in self._weights:
            length = under.shape[axis]
            weights = torch.arange(1, length + 1, device=under.device) / (length + 1)
            self._weights[axis] = weights.to(under.dtype).view(length, *[1] * (_COLUMNS - axis))
        return under.lerp_(over, self._weights[axis])

    def lay(self, canvas: Tensor, piece: Tensor, axis: int, start: int, overlap: int) -> None:
        """Puts `piece` on the canvas at `start` along an axis, fading it in over what lies there already."""
        if piece is canvas:
            return
        shared = overlap if start else 0
        if shared:
            self.blend(canvas.narrow(axis, start, shared), piece.narrow(axis, 0, shared), axis)
        rest = piece.shape[axis] - shared
        canvas.narrow(axis, start + shared, rest).copy_(piece.narrow(axis, shared, rest))


def _finished(video: Tensor, clip: Clip, window: Window, as_pixels: bool) -> Decoded:
    """Scores and rounds on the device, so that only bytes cross to the host."""
    error = None
    if clip.padded is not None:
        _, frames, height, width = video.shape
        original = to_float(clip.padded[:, :frames, :height, :width])
        error = squared_error(video[None], original[None])[0]
    if not as_pixels:
        return Decoded(video, window, clip.originals, error, no_wait)
    (pictures,), wait = download(to_pixels(video).permute(1, 2, 3, 0).contiguous())
    return Decoded(pictures.permute(3, 0, 1, 2), window, clip.originals, error, wait)
