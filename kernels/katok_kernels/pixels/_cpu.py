"""Cutting and stitching on the C++ kernels. Triples are (frames, height, width), and corners (top, left)."""

import ctypes
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._native import call, fields, output, pointer

Triple = tuple[int, int, int]
Corner = tuple[int, int]

_COLOURS = 3
_Extent = ctypes.c_int64 * 3
_FLOAT = torch.empty(0, dtype=torch.float32, device="cpu")
_BYTE = torch.empty(0, dtype=torch.uint8, device="cpu")


class _Frame(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        *fields(ctypes.c_int64, "colour_stride row_stride column_stride"),
    )


class _Tile(ctypes.Structure):
    _fields_ = (
        ("patches", ctypes.c_void_p),
        *fields(_Extent, "window grid patch"),
        *fields(ctypes.c_int64, "top left"),
    )


class _Stitch(ctypes.Structure):
    _fields_ = (
        ("overlap", _Extent),
        *fields(ctypes.c_void_p, "right below earlier later video pixels"),
        ("originals", ctypes.POINTER(_Frame)),
        ("squared_errors", ctypes.c_void_p),
    )


def _frame_table(frames: Sequence[Tensor], size: Sequence[int]) -> ctypes.Array:
    shape = (_COLOURS, *size)
    if not all(x.is_cpu and x.dtype == torch.uint8 and x.shape == shape for x in frames):
        raise ValueError(f"frames must be uint8 {shape}, on the CPU")
    return (_Frame * len(frames))(*(_Frame(x.data_ptr(), *x.stride()) for x in frames))


def _grid(shape: Triple, patch: Triple) -> Triple:
    if any(side % step for side, step in zip(shape, patch, strict=True)):
        raise ValueError(f"the patch {patch} must divide the tile {shape}")
    return shape[0] // patch[0], shape[1] // patch[1], shape[2] // patch[2]


def _tile(patches: Tensor, window: Triple, corner: Corner, shape: Triple, patch: Triple) -> _Tile:
    grid = _grid(shape, patch)
    expected = (math.prod(grid), _COLOURS * math.prod(patch))
    is_plain = patches.is_cpu and patches.dtype == torch.float32 and patches.is_contiguous()
    if not is_plain or patches.shape != expected:
        raise ValueError(f"patches must be contiguous float32 {expected}, on the CPU")
    if not (0 <= corner[0] < window[1] and 0 <= corner[1] < window[2] and window[0] <= shape[0]):
        raise ValueError(f"a tile {shape} at {corner} does not lie in a window {window}")
    return _Tile(patches.data_ptr(), window, grid, patch, *corner)


def cut_patches(
    tiles: Sequence[tuple[Sequence[Tensor], Corner]], shape: Triple, patch: Triple
) -> Tensor:
    """Cuts tiles of one shape into patches in [-1, 1], (B, N, 3 * patch), padded by repeating the edges.

    Args:
        tiles: for each, its window's frames, uint8 (3, H, W) of any strides, and its corner in them.
    """
    cells = math.prod(_grid(shape, patch))
    patches = output(_FLOAT, (len(tiles), cells, _COLOURS * math.prod(patch)))
    for own, (frames, corner) in zip(patches, tiles, strict=True):
        _, height, width = frames[0].shape
        tile = _tile(own, (len(frames), height, width), corner, shape, patch)
        call("cut_patches", tile, _frame_table(frames, (height, width)), torch.get_num_threads())
    return patches


class Seams:
    """The overlaps of one video's tiles and windows, where each waits for the next to fade in over it."""

    def __init__(self, size: tuple[int, int], piece: Triple, overlap: Triple) -> None:
        """Takes the video's (height, width), the shape of the largest tile, and what neighbours share."""
        if any(not 0 <= 2 * shared <= side for shared, side in zip(overlap, piece, strict=True)):
            raise ValueError(f"the overlap {overlap} must be at most half of the tile {piece}")
        self.size = size
        self.piece = piece
        self.overlap = overlap
        self.right = output(_FLOAT, (piece[0], _COLOURS, piece[1], overlap[2]))
        self.below = output(_FLOAT, (piece[0], _COLOURS, overlap[1], size[1]))
        self.tail: Tensor | None = None  # the frames that the last window has left


class Canvas:
    """One window, into which decoded tiles are laid in raster order.

    Attributes:
        video: (3, t, H, W), the frames that no later window will change; float32, not clamped, or else uint8.
        squared_errors: float64 (t,), of the clamped frames against the originals.
    """

    def __init__(
        self,
        seams: Seams,
        frames: int,
        *,
        last: bool,
        as_pixels: bool,
        originals: Sequence[Tensor] | None = None,
    ) -> None:
        finished = frames if last else frames - seams.overlap[0]
        if not last and frames != seams.piece[0]:
            raise ValueError(f"every window but the last must have {seams.piece[0]} frames")
        if originals is not None and len(originals) < finished:
            raise ValueError(
                f"there are {finished} frames to score, and {len(originals)} originals"
            )
        if as_pixels:
            self.video = output(_BYTE, (finished, *seams.size, _COLOURS)).permute(3, 0, 1, 2)
        else:
            self.video = output(_FLOAT, (_COLOURS, finished, *seams.size))
        self.squared_errors = _FLOAT.new_zeros(finished, dtype=torch.float64)

        self._seams = seams
        self._originals = originals
        self._window = (frames, *seams.size)
        # Frames are laid in parallel, so a window cannot leave its tail where it reads the one before.
        self._earlier = seams.tail
        self._later = None if last else output(_FLOAT, (seams.overlap[0], _COLOURS, *seams.size))
        seams.tail = self._later
        self._stitch = _Stitch(
            overlap=seams.overlap,
            right=pointer(seams.right),
            below=pointer(seams.below),
            earlier=pointer(self._earlier),
            later=pointer(self._later),
            video=None if as_pixels else pointer(self.video),
            pixels=pointer(self.video) if as_pixels else None,
            originals=None if originals is None else _frame_table(originals, seams.size),
            squared_errors=pointer(self.squared_errors),
        )

    def lay(
        self, patches: Tensor, corner: Corner, shape: Triple, patch: Triple, threads: int
    ) -> None:
        """Fades in a tile, given as patches (N, 3 * patch), over its neighbours before it."""
        seams = self._seams
        fits = self._window[0] <= seams.piece[0] and all(
            seams.overlap[axis] <= shape[axis] <= seams.piece[axis] for axis in (1, 2)
        )
        if not fits:
            raise ValueError(f"a tile {shape} does not fit the seams of tiles {seams.piece}")
        tile = _tile(patches, self._window, corner, shape, patch)
        call("stitch_patches", tile, self._stitch, threads)
