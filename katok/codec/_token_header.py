"""What a `.katok` file says of itself. docs/formats.md describes the format."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import BinaryIO

from .._base import check_range, limits, to_plain
from .._store import EXACT_BITS
from ..tokenizer import Triple
from ._layout import Layout

FORMAT = "katok-tokens"
VERSION = 3  # a file is written in the first version that can hold it
VALUE_TYPES = {32: "F32", 16: "I16", 8: "I8"}  # by bits, as safetensors names them

_ITEM_BYTES = {"F32": 4, "I32": 4, "I16": 2, "BF16": 2, "I8": 1, "U8": 1}
_MAX_PASSES = 1 << 24
_CHECKSUM_BLOCK = 1 << 20


@dataclass(frozen=True)
class Entry:
    """One tensor of the file."""

    dtype: str
    shape: list[int]

    @property
    def bytes(self) -> int:
        return _ITEM_BYTES[self.dtype] * math.prod(self.shape)


@dataclass(frozen=True)
class Header:
    model: str  # as the user named it, or a bundled model's versioned name
    model_hash: str
    frames: int
    fps: tuple[int, int]
    layout: Layout
    patch: Triple
    registers: int
    latent_channels: int

    @property
    def rate(self) -> Fraction:
        return Fraction(*self.fps)

    @property
    def passes(self) -> int:
        return len(self.layout.window_starts(self.frames)) * self.layout.tile_count

    def version(self, bits: int) -> int:
        """Version 2 adds 16 and 8 bits, and version 3 the smaller last tiles."""
        if self.layout.last_tile:
            return 3
        return 1 if bits == EXACT_BITS else 2

    def text(self) -> str:
        """Gives the JSON to store. An unused key is left out, since earlier releases would refuse it."""
        plain = to_plain(self)
        if self.layout.last_tile is None:
            del plain["layout"]["last_tile"]
        return json.dumps(plain)

    def windows(self) -> Iterator[tuple[int, list[Triple]]]:
        """Gives each window's frames, and the grid of each of its tiles."""
        t, h, w = self.patch
        for start in self.layout.window_starts(self.frames):
            frames = min(self.layout.piece[0], self.frames - start)
            shapes = (tile.shape for tile in self.layout.tiles(frames))
            yield frames, [(shape[0] // t, shape[1] // h, shape[2] // w) for shape in shapes]

    def grids(self) -> Iterator[Triple]:
        """Gives the grid of each pass."""
        return (grid for _, grids in self.windows() for grid in grids)

    def entries(self, tokens: int, bits: int) -> dict[str, Entry]:
        """Gives the tensors that a file with this header holds, in their order."""
        entries = {"values": Entry(VALUE_TYPES[bits], [tokens, self.latent_channels])}
        if bits != EXACT_BITS:
            entries["scales"] = Entry("BF16", [self.passes, self.latent_channels])
        entries["counts"] = Entry("I32", [self.passes])
        entries["mask"] = Entry("U8", [sum(map(mask_bytes, self.grids()))])
        return entries

    def check(self) -> None:
        """Refuses sizes past the limits before any is used."""
        layout = self.layout
        limits.check_frame_size("its size", layout.height, layout.width)
        check_range("frames", self.frames, 1, limits.FRAMES)
        check_range("the frame rate's terms", min(self.fps), 1)
        check_range("latent_channels", self.latent_channels, 1, limits.WIDTH)
        check_range("registers", self.registers, 0, 1024)
        for piece, overlap, patch in zip(layout.piece, layout.overlap, self.patch, strict=True):
            check_range("the patch", patch, 1, piece)
            check_range("the overlap", overlap, 0, piece // 2)
            check_range("a piece's remainder by the patch", piece % patch, 0, 0)
        last_tile = layout.last_tile or layout.piece[1:]
        for axis, (side, needed) in enumerate(
            zip(last_tile, layout.remainder, strict=True), start=1
        ):
            check_range(
                "the last tile", side, max(needed, layout.overlap[axis]), layout.piece[axis]
            )
            check_range("the last tile's remainder by the patch", side % self.patch[axis], 0, 0)
        check_range("the frame step", layout.frame_step, 1, layout.piece[0])
        check_range(
            "the frame step's remainder by the patch", layout.frame_step % self.patch[0], 0, 0
        )
        check_range("the pixels of one pass", math.prod(layout.piece), 1, limits.PASS_PIXELS)
        check_range("the number of passes", self.passes, 1, _MAX_PASSES)


def mask_bytes(grid: Triple) -> int:
    """A pass's mask takes a bit a cell, padded to a byte."""
    return math.ceil(math.prod(grid) / 8)


def checksum(header: str, file: BinaryIO) -> str:
    """Gives the SHA-256 of the header's text and of all the bytes from where `file` stands."""
    digest = hashlib.sha256(header.encode())
    while block := file.read(_CHECKSUM_BLOCK):
        digest.update(block)
    return digest.hexdigest()
