"""A decoded frame as a player shows it: colour, pixel shape and orientation, then crop and size."""

import struct
from typing import NamedTuple

import av
import av.filter
import numpy as np

from . import _colour
from ._source import Frame, Size, centre_crop, crop_box

_RGB, _BT709, _UNTAGGED, _BT601, _BT2020 = 0, 1, 2, 6, 9  # matrix coefficients, as H.273 numbers them
_SUPPORTED_MATRICES = (_BT709, 4, 5, _BT601, 7, _BT2020)
_LIMITED, _FULL = 1, 2
_SCALING = "bicubic+accurate_rnd+full_chroma_int+bitexact"


class Orientation(NamedTuple):
    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    def turned(self, size: Size) -> Size:
        return (size[1], size[0]) if self.transpose else size

    def apply(self, picture: Frame) -> Frame:
        picture = picture.swapaxes(0, 1) if self.transpose else picture
        return np.ascontiguousarray(picture[:: -1 if self.flip_rows else 1, :: -1 if self.flip_columns else 1])


def orientation(frame: av.VideoFrame) -> Orientation:
    """From the whole display matrix, since its angle alone misses a mirror. It maps (x, y) to (ax + cy, bx + dy)."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix))
    return Orientation(True, b < 0, c < 0) if abs(b) > abs(a) else Orientation(False, d < 0, a < 0)


def _matrix_and_range(frame: av.VideoFrame) -> tuple[int, int]:
    layout = frame.format
    if layout.is_rgb or layout.has_palette:
        return _RGB, _FULL
    matrix = _BT2020 if frame.colorspace == 10 else frame.colorspace  # 10 is its constant-luminance form
    if matrix not in _SUPPORTED_MATRICES:  # guess as players do
        wide = frame.color_primaries == _BT2020 or frame.color_trc in (_colour.PQ, _colour.HLG)
        matrix = _BT2020 if wide else _BT709 if frame.width >= 1280 or frame.height > 576 else _BT601
    full = layout.name.startswith("yuvj") or (not frame.color_range and len(layout.components) < 3)
    return matrix, _FULL if full or frame.color_range == _FULL else _LIMITED


def _expanded(picture: np.ndarray) -> np.ndarray:
    top = np.iinfo(picture.dtype).max
    return ((picture - 16 / 255 * top) * (255 / 219)).round().clip(0, top).astype(picture.dtype)


class Display:
    """Converts the frames of one stream. Their size and format may change on the way."""

    def __init__(self, first: av.VideoFrame, pixel_aspect: float) -> None:
        self._orientation, self._pixel_aspect = orientation(first), pixel_aspect
        self.size = self._orientation.turned(self._square_pixels(first))
        self.is_hdr = first.color_trc in (_colour.PQ, _colour.HLG)
        self._built_for: tuple | None = None

    def _square_pixels(self, frame: av.VideoFrame) -> Size:
        return frame.height, max(1, round(frame.width * self._pixel_aspect))

    def show(self, frame: av.VideoFrame, size: Size) -> Frame:
        light = frame.color_trc, frame.color_primaries
        mapped = _colour.needs_mapping(*light)
        frame.colorspace, frame.color_range = _matrix_and_range(frame)
        frame.color_trc = frame.color_primaries = _UNTAGGED  # the scaler is to undo the matrix and nothing more
        key = (frame.width, frame.height, frame.format.name, frame.colorspace, frame.color_range, size, mapped)
        if key != self._built_for:
            self._graph = self._build(frame, self._orientation.turned(size), "rgb48le" if mapped else "rgb24")
            self._built_for = key
        self._graph.vpush(frame)
        picture: np.ndarray = np.asarray(self._graph.vpull().to_ndarray())
        if len(frame.format.components) < 3 and frame.color_range == _LIMITED:  # the scaler takes all grey as full
            picture = _expanded(picture)
        frame.color_trc, frame.color_primaries = light
        return self._orientation.apply(_colour.to_sdr(picture, *light) if mapped else picture)

    def _build(self, frame: av.VideoFrame, size: Size, output: str) -> av.filter.Graph:
        """Cropping comes first and scaling does the colour, so a small output costs little."""
        share = centre_crop(self._square_pixels(frame), size)
        top, left, height, width = crop_box((frame.height, frame.width), share)
        graph = av.filter.Graph()
        graph.threads = 1
        source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1000"
        graph.link_nodes(
            graph.add("buffer", f"{source}:colorspace={frame.colorspace}:range={frame.color_range}"),
            graph.add("crop", f"w={width}:h={height}:x={left}:y={top}:exact=1"),
            graph.add("scale", f"w={size[1]}:h={size[0]}:flags={_SCALING}"),
            graph.add("format", output),
            graph.add("buffersink"),
        ).configure()
        return graph
