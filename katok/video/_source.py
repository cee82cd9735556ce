"""What every kind of input offers the reader."""

import abc
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

Frame = NDArray[np.uint8]  # (H, W, 3): sRGB, upright, with square pixels
Size = tuple[int, int]  # (height, width)

DEFAULT_RATE = Fraction(24)


class Source(abc.ABC):
    """A video file, an image or a folder of frames."""

    name: str
    size: Size  # as a player shows it
    count: int  # what the file's index says; decoding has the last word
    damage: str | None = None  # what is known to be wrong with the file, so far

    @abc.abstractmethod
    def frames(self, start: int, stride: int, size: Size) -> Iterator[Frame]:
        """Every `stride`th frame from `start`: the largest centre part with the shape of `size`, resized to it."""

    def rate(self, start: int, stop: int) -> Fraction:
        """Frames a second over this range: the mean, where it varies."""
        return DEFAULT_RATE

    def close(self) -> None:  # noqa: B027 (most sources hold nothing open)
        pass


def centre_crop(shown: tuple[float, float], size: Size) -> tuple[float, float]:
    """The share of a picture's height and width that has the shape of `size`."""
    excess = shown[1] * size[0] / (shown[0] * size[1])
    return (1.0, 1 / excess) if excess > 1 else (excess, 1.0)


def crop_box(stored: Size, share: tuple[float, float]) -> tuple[int, int, int, int]:
    """(top, left, height, width) of that share of the stored pixels."""
    height, width = (max(1, round(side * part)) for side, part in zip(stored, share, strict=True))
    return (stored[0] - height) // 2, (stored[1] - width) // 2, height, width
