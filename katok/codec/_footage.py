"""The frames to encode, from a file or from a tensor."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .._base import InputError, warn
from ..video import DEFAULT_RATE, Selection, Size, Source, centre_crop, crop_box, to_float


class Footage(NamedTuple):
    frames: Iterator[Tensor]  # each (3, H, W), uint8 or float
    expected: int  # how many there should be; a damaged file may give fewer
    size: Size
    rate: Fraction
    in_memory: bool = False


def footage_of_source(source: Source, selection: Selection) -> Footage:
    return Footage(
        frames=selection.stream(source),
        expected=selection.expected(source),
        size=selection.size or source.size,
        rate=selection.rate(source),
    )


def footage_of_tensor(video: Tensor, selection: Selection) -> Footage:
    """Selects from video (3, T, H, W) as the reader selects from a file."""
    chosen = video.detach()[:, selection.start :: selection.stride][:, : selection.frames]
    count = chosen.shape[1]
    if not count:
        raise InputError(
            f"the video has no frame at start={selection.start}; it has {video.shape[1]}"
        )
    if count < (selection.frames or 0):
        warn(f"the video gives only {count} of the {selection.frames} frames asked for")
    size = selection.size or (video.shape[2], video.shape[3])
    frames = (_fitted(frame, size) for frame in chosen.unbind(1))
    return Footage(frames, count, size, DEFAULT_RATE / selection.stride, in_memory=True)


def _fitted(frame: Tensor, size: Size) -> Tensor:
    """Crops the centre of a frame (3, H, W) to the shape of `size`, and resizes it."""
    stored = (frame.shape[1], frame.shape[2])
    if stored == size:
        return frame
    top, left, height, width = crop_box(stored, centre_crop(stored, size))
    cropped = to_float(frame[None, :, top : top + height, left : left + width])
    return F.interpolate(cropped, size, mode="bicubic", antialias=True)[0].clamp(-1, 1)
