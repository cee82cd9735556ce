"""A decoded frame as a player shows it: colour, transparency, crop, size and orientation."""

import struct
from typing import NamedTuple

import av
import av.filter
import numpy as np
from PIL import Image

from . import _colour
from ._source import Box, Frame, Size, centre_crop, crop_box

# Matrix coefficients, as H.273 numbers them.
_RGB = 0
_BT709 = 1
_UNTAGGED = 2
_BT601 = 6
_BT2020 = 9
_BT2020_CONSTANT_LUMINANCE = 10
_SUPPORTED_MATRICES = (_BT709, 4, 5, _BT601, 7, _BT2020)

_LIMITED = 1
_FULL = 2
_COMMON_YUV = ("yuv420p", "yuvj420p", "yuv422p", "yuv444p", "yuv420p10le")
# Fewer can shorten the scaler's filters, and it then rounds in another way.
_FEWEST_PLANAR_ROWS = 32
_SCALING = "bicubic+accurate_rnd+full_chroma_int+bitexact"


class Orientation(NamedTuple):
    """How a stored picture is turned and mirrored to be upright."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    def turned(self, size: Size) -> Size:
        return (size[1], size[0]) if self.transpose else size

    def apply(self, picture: Frame) -> Frame:
        if self.transpose:
            picture = picture.swapaxes(0, 1)
        if self.flip_rows:
            picture = picture[::-1]
        if self.flip_columns:
            picture = picture[:, ::-1]
        return np.ascontiguousarray(picture) if any(self) else picture


def orientation(frame: av.VideoFrame) -> Orientation:
    """Reads the whole display matrix, since its angle alone misses a mirror."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix))  # (x, y) goes to (ax + cy, bx + dy)
    if abs(b) > abs(a):
        return Orientation(transpose=True, flip_rows=b < 0, flip_columns=c < 0)
    return Orientation(transpose=False, flip_rows=d < 0, flip_columns=a < 0)


def _is_grey(frame: av.VideoFrame) -> bool:
    return len(frame.format.components) < 3


def _matrix(frame: av.VideoFrame) -> int:
    """Returns the frame's colour matrix, or guesses it as players do."""
    if frame.format.is_rgb or frame.format.has_palette:
        return _RGB
    if frame.colorspace in _SUPPORTED_MATRICES:
        return frame.colorspace
    is_wide = frame.color_primaries == _BT2020 or frame.color_trc in _colour.HDR_TRANSFERS
    if is_wide or frame.colorspace == _BT2020_CONSTANT_LUMINANCE:
        return _BT2020
    is_high_definition = frame.width >= 1280 or frame.height > 576
    return _BT709 if is_high_definition else _BT601


def _range(frame: av.VideoFrame) -> int:
    layout = frame.format
    if layout.is_rgb or layout.has_palette or layout.name.startswith("yuvj"):
        return _FULL
    is_untagged_grey = _is_grey(frame) and not frame.color_range
    return _FULL if is_untagged_grey or frame.color_range == _FULL else _LIMITED


def _expanded(picture: np.ndarray) -> np.ndarray:
    """Stretches limited-range levels to the full range."""
    top = np.iinfo(picture.dtype).max
    stretched = (picture - 16 / 255 * top) * (255 / 219)
    return stretched.round().clip(0, top).astype(picture.dtype)


def _has_alpha(frame: av.VideoFrame) -> bool:
    if not frame.format.has_palette:
        return any(component.is_alpha for component in frame.format.components)
    opacities = np.frombuffer(bytes(frame.planes[1]), np.uint32) >> 24
    used = opacities[np.unique(frame.to_ndarray()[0])]
    return bool(opacities.any() and (used < 255).any())


def _alpha_is_padding(frame: av.VideoFrame) -> bool:
    """Returns whether a visible picture has alpha 0 all over, as 32-bit RGB from Windows does."""
    if not (frame.format.is_rgb and _has_alpha(frame)):
        return False
    picture = frame.to_ndarray(format="rgba")
    return bool(picture[..., :3].any() and not picture[..., 3].any())


def _over_black(picture: Frame, alpha: np.ndarray, size: Size) -> Frame:
    """Blends before it resizes, so that the colour of hidden pixels cannot bleed into an edge."""
    opacity = alpha.astype(np.float32) / np.iinfo(alpha.dtype).max
    blended = (picture * opacity[..., None]).round().astype(np.uint8)
    return np.array(Image.fromarray(blended).resize(size[::-1], Image.Resampling.BICUBIC))


def _suits_planes(frame: av.VideoFrame, crop: Box) -> bool:
    """Returns whether the scaler gives the same levels as planes, which takes it under half the time."""
    return frame.format.name in _COMMON_YUV and crop.height >= _FEWEST_PLANAR_ROWS


def _from_planes(frame: av.VideoFrame) -> Frame:
    """Copies a `gbrp` frame. Its colours stay apart in memory."""
    green, blue, red = (
        np.asarray(plane, np.uint8).reshape(-1, plane.line_size) for plane in frame.planes
    )
    return np.stack([rows[:, : frame.width] for rows in (red, green, blue)]).transpose(1, 2, 0)


class Display:
    """Converts the frames of one stream. Their size and format may change on the way."""

    def __init__(
        self,
        first: av.VideoFrame,
        pixel_aspect: float,
        crop: Box | None,
        may_pad: bool,
    ) -> None:
        """Takes the container's `crop`, and whether it `may_pad` RGB with a byte that is unused."""
        self._orientation = orientation(first)
        self._pixel_aspect = pixel_aspect
        self._first_size = (first.height, first.width)
        self._crop = crop if crop and crop.fits(self._first_size) else None
        self._ignores_alpha = may_pad and _alpha_is_padding(first)
        self._built_for: tuple | None = None
        self.size = self._orientation.turned(self._with_square_pixels(self._visible(first)))
        self.is_hdr = first.color_trc in _colour.HDR_TRANSFERS

    def show(self, frame: av.VideoFrame, size: Size) -> Frame:
        """Returns the centre of the frame, upright and at `size`."""
        stored_size = self._orientation.turned(size)
        transfer, primaries = frame.color_trc, frame.color_primaries
        needs_mapping = _colour.needs_mapping(transfer, primaries)
        has_alpha = _has_alpha(frame) and not self._ignores_alpha

        converted = self._convert(frame, stored_size, needs_mapping, has_alpha)
        picture = converted[..., :3]
        if _is_grey(frame) and frame.color_range == _LIMITED:  # the scaler takes all grey as full
            picture = _expanded(picture)
        if needs_mapping:
            picture = _colour.to_sdr(picture, transfer, primaries)
        if has_alpha:
            picture = _over_black(picture, converted[..., 3], stored_size)
        return self._orientation.apply(picture)

    def _visible(self, frame: av.VideoFrame) -> Box:
        if self._crop and (frame.height, frame.width) == self._first_size:
            return self._crop
        return Box(0, 0, frame.height, frame.width)

    def _with_square_pixels(self, box: Box) -> Size:
        return box.height, max(1, round(box.width * self._pixel_aspect))

    def _convert(self, frame: av.VideoFrame, size: Size, deep: bool, alpha: bool) -> np.ndarray:
        """Crops, converts to RGB (of 16 bits if `deep`), and resizes unless there is `alpha`."""
        frame.colorspace = _matrix(frame)
        frame.color_range = _range(frame)
        # The scaler is to undo the matrix and nothing more.
        frame.color_trc = frame.color_primaries = _UNTAGGED
        layout = (frame.width, frame.height, frame.format.name, frame.colorspace, frame.color_range)
        if self._built_for != (layout, size, deep, alpha):
            self._graph = self._build(frame, size, deep, alpha)
            self._built_for = (layout, size, deep, alpha)
        self._graph.vpush(frame)
        converted = self._graph.vpull()
        if converted.format.is_planar:
            return _from_planes(converted)
        return np.ascontiguousarray(converted.to_ndarray())

    def _build(self, frame: av.VideoFrame, size: Size, deep: bool, alpha: bool) -> av.filter.Graph:
        """Builds filters that crop first and convert as they scale, so a small size is cheap."""
        visible = self._visible(frame)
        share = centre_crop(self._with_square_pixels(visible), size)
        centre = crop_box((visible.height, visible.width), share)
        top = visible.top + centre.top
        left = visible.left + centre.left
        if alpha:
            size = (centre.height, centre.width)
            output = "rgba64le" if deep else "rgba"
        elif deep:
            output = "rgb48le"
        else:
            output = "gbrp" if _suits_planes(frame, centre) else "rgb24"

        source = (
            f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1000"
            f":colorspace={frame.colorspace}:range={frame.color_range}"
        )
        graph = av.filter.Graph()
        graph.threads = 1
        graph.link_nodes(
            graph.add("buffer", source),
            graph.add("crop", f"w={centre.width}:h={centre.height}:x={left}:y={top}:exact=1"),
            graph.add("scale", f"w={size[1]}:h={size[0]}:flags={_SCALING}"),
            graph.add("format", output),
            graph.add("buffersink"),
        ).configure()
        return graph
