"""What every kind of input offers the reader."""

import abc
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Frame = NDArray[np.uint8]  # (H, W, 3), of any strides: sRGB, upright, with square pixels
Size = tuple[int, int]  # (height, width)

DEFAULT_RATE = Fraction(24)


class Box(NamedTuple):
    """A rectangle of a picture, in pixels."""

    top: int
    left: int
    height: int
    width: int

    def fits(self, size: Size) -> bool:
        fits_rows = 0 <= self.top < self.top + self.height <= size[0]
        fits_columns = 0 <= self.left < self.left + self.width <= size[1]
        return fits_rows and fits_columns


class Source(abc.ABC):
    """A video file, an image or a folder of frames."""

    name: str
    size: Size  # as a player shows it
    count: int  # how many frames a whole read gives
    damage: str | None = None  # what is known to be wrong with the file, so far
    start_time: Fraction | None = None  # of a video file's first frame, in seconds on its clock

    @abc.abstractmethod
    def frames(self, start: int, stride: int, size: Size) -> Iterator[Frame]:
        """Yields every `stride`th frame from `start`: its centre, resized to `size`."""

    def rate(self, start: int, stop: int) -> Fraction:
        """Returns the frames a second over this range: the mean, where it varies."""
        return DEFAULT_RATE

    def close(self) -> None:  # noqa: B027 (most sources hold nothing open)
        pass


def centre_crop(shown: tuple[float, float], size: Size) -> tuple[float, float]:
    """Returns the share of a picture's height and width that has the shape of `size`."""
    excess_width = shown[1] * size[0] / (shown[0] * size[1])
    return (1.0, 1 / excess_width) if excess_width > 1 else (excess_width, 1.0)


def crop_box(stored: Size, share: tuple[float, float]) -> Box:
    """Returns that share of the stored pixels, around their centre."""
    height = max(1, round(stored[0] * share[0]))
    width = max(1, round(stored[1] * share[1]))
    return Box((stored[0] - height) // 2, (stored[1] - width) // 2, height, width)
