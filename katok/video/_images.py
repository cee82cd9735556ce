"""Images and animated images, through Pillow."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from .._base import InputError, limits, one_line
from ._source import DEFAULT_RATE, Frame, Size, Source, centre_crop, crop_box

_FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF", "PPM", "AVIF")
_ANIMATED = ("GIF", "PNG", "WEBP", "AVIF")  # a JPEG's or TIFF's further pictures are pages
_SHORTEST_DELAY = 10  # milliseconds; browsers replace this and anything shorter
_REPLACED_DELAY = 100


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turns the many kinds of error with which Pillow reports damage into `InputError`."""
    try:
        with warnings.catch_warnings():
            # Our own limit is lower.
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            yield
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        problem = f"its frames are outside the limit of {limits.FRAME_PIXELS} pixels"
        raise InputError(f"{name}: {problem}") from error
    except (OSError, SyntaxError, ValueError, EOFError, IndexError) as error:
        raise InputError(f"{name} is a damaged image: {one_line(error)}") from error


def _known_formats() -> tuple[str, ...]:
    """Pillow fails on every file if it is asked to try a format that it lacks. FFmpeg then reads that."""
    Image.init()
    return tuple(name for name in _FORMATS if name in Image.OPEN)


def identify(file: BinaryIO, name: str) -> Image.Image | None:
    """Returns the image in `file`, not yet decoded, or None if it holds something else."""
    with _reading(name):
        try:
            image = Image.open(file, formats=_known_formats())
        except UnidentifiedImageError:
            return None
        limits.check_frame_size(name, image.height, image.width)
        return image


def _shown(image: Image.Image) -> Image.Image:
    """Returns the image upright and in sRGB, with what is transparent over black."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip
        levels = (np.asarray(image) / 257).round().clip(0, 255)
        image = Image.fromarray(levels.astype(np.uint8))
    if not image.has_transparency_data:
        return _in_srgb(image).convert("RGB")
    alpha = image.convert("RGBA").getchannel("A")
    image = _in_srgb(image)
    if image.mode == "P":  # a palette with transparency converts only by way of RGBA
        image = image.convert("RGBA")
    return Image.composite(image.convert("RGB"), Image.new("RGB", image.size), alpha)


def _in_srgb(image: Image.Image) -> Image.Image:
    """Applies the image's colour profile. Players, too, pass over one that does not fit."""
    profile = image.info.get("icc_profile")
    if not profile:
        return image
    opaque = image if image.mode in ("CMYK", "L") else image.convert("RGB")
    srgb = ImageCms.createProfile("sRGB")
    try:
        converted = ImageCms.profileToProfile(opaque, io.BytesIO(profile), srgb, outputMode="RGB")
    except (ImageCms.PyCMSError, OSError):
        return image
    return converted or image


def _fitted(image: Image.Image, size: Size) -> Frame:
    """Crops the centre to the shape of `size`, and resizes it."""
    stored = (image.height, image.width)
    top, left, height, width = crop_box(stored, centre_crop(stored, size))
    centre = image.crop((left, top, left + width, top + height))
    return np.array(centre.resize(size[::-1], Image.Resampling.BICUBIC))


class Picture(Source):
    """An animated image, or a still one, which is a video of one frame."""

    def __init__(self, image: Image.Image, file: BinaryIO, name: str) -> None:
        self.name = name
        self._image = image
        self._file = file
        with _reading(name):
            self.count = getattr(image, "n_frames", 1) if image.format in _ANIMATED else 1
            self._first = _shown(image)
        self.size = self._first.height, self._first.width

    def frames(self, start: int, stride: int, size: Size) -> Iterator[Frame]:
        for number in range(start, self.count, stride):
            with _reading(self.name):
                self._image.seek(number)
                frame = _fitted(_shown(self._image) if number else self._first, size)
            yield frame

    def rate(self, start: int, stop: int) -> Fraction:
        numbers = range(start, min(stop, self.count))
        if self.count == 1 or not numbers:
            return DEFAULT_RATE
        milliseconds = 0
        with _reading(self.name):
            for number in numbers:
                self._image.seek(number)
                self._image.load()
                delay = round(self._image.info.get("duration") or 0)
                milliseconds += delay if delay > _SHORTEST_DELAY else _REPLACED_DELAY
        return Fraction(1000 * len(numbers), milliseconds)

    def close(self) -> None:
        self._file.close()
