"""Reading a `.katok` file as a stream."""

import json
import math
import struct
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from .._base import InputError, PathLike, build, one_line
from .._store import EXACT_BITS, SCALE_DTYPE, STORED_DTYPES, check_format_version, dequantize
from ..tokenizer import BATCH_FORMAT, Tokens, Triple
from ._passes import Window
from ._token_header import FORMAT, VALUE_TYPES, VERSION, Entry, Header, checksum, mask_bytes

_TABLE_LENGTH = struct.Struct("<Q")  # the first bytes of a safetensors file
_SNIFFED_BYTES = 128


class Piece(NamedTuple):
    """One pass of the tokenizer: a tile of a window."""

    tokens: Tokens  # a batch of one clip
    start: Triple  # its first frame, row and column in the video


def open_tokens(path: PathLike) -> "TokenFile":
    """Opens a `.katok` file. Iterating over it gives each pass's `tokens` and `start`, one at a time."""
    return TokenFile(path)


def looks_like_token_file(path: Path) -> bool:
    if path.suffix == ".katok":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return FORMAT.encode() in file.read(_SNIFFED_BYTES)


class TokenFile:
    """An open token file. Opening checks all of it, so a damaged file fails before any output is made.

    Attributes:
        frames, size, fps: of the video; `size` is (height, width).
        model: the name of the tokenizer that made it.
        bits: 32, 16 or 8, for each stored value. Tokens are always given in float32.
        token_count: over all passes.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._file = self.path.open("rb")
        self._closer = weakref.finalize(self, self._file.close)
        try:
            self._read_head()
        except BaseException:
            self.close()
            raise
        header = self.header
        self.frames = header.frames
        self.size = (header.layout.height, header.layout.width)
        self.fps = float(header.rate)
        self.model = header.model

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closer()

    def __len__(self) -> int:
        return self.header.passes

    def __iter__(self) -> Iterator[Piece]:
        layout = self.header.layout
        for frame, window in zip(layout.window_starts(self.frames), self.windows(), strict=True):
            for tile, tokens in zip(layout.tiles(window.frames), window.tiles, strict=True):
                yield Piece(tokens, (frame, *tile.corner))

    def windows(self) -> Iterator[Window]:
        """Gives the passes grouped by window."""
        header = self.header
        channels = header.latent_channels
        starts = dict(self._starts)  # where the next pass lies in each tensor

        def read_next(name: str, count: int, dtype: torch.dtype) -> Tensor:
            tensor = self._read(starts[name], count, dtype)
            starts[name] += tensor.nbytes
            return tensor

        for (frames, grids), counts in zip(
            header.windows(), self._counts.view(-1, header.layout.tile_count), strict=True
        ):
            tiles = []
            for grid, count in zip(grids, counts.clone().split(1), strict=True):
                values = read_next("values", int(count) * channels, STORED_DTYPES[self.bits]).view(
                    -1, channels
                )
                scales = (
                    None
                    if self.bits == EXACT_BITS
                    else read_next("scales", channels, SCALE_DTYPE)[None]
                )
                packed_mask = read_next("mask", mask_bytes(grid), torch.uint8).numpy()
                mask = (
                    torch.from_numpy(np.unpackbits(packed_mask, count=math.prod(grid)))
                    .bool()
                    .view(1, *grid)
                )
                tiles.append(
                    Tokens(dequantize(values, scales, count), count, mask, model=self.model)
                )
            yield Window(frames, tiles)

    def _read(self, start: int, count: int, dtype: torch.dtype) -> Tensor:
        if self._file.closed:
            raise InputError(f"{self.path} is closed; read its pieces inside the `with` block")
        tensor = torch.empty(count, dtype=dtype)
        self._file.seek(start)
        if self._file.readinto(tensor.view(torch.uint8).numpy().data) != tensor.nbytes:
            raise InputError(f"{self.path} was cut short while it was being read")
        return tensor

    def _read_head(self) -> None:
        metadata, entries = self._read_table()
        if metadata.get("format") == BATCH_FORMAT:
            raise InputError(f"{self.path} was written by Tokens.save; open it with Tokens.load")
        if metadata.get("format") != FORMAT:
            raise InputError(f"{self.path} is not a katok token file")
        check_format_version(self.path, "token file", metadata, VERSION)
        self.origin = metadata.get("origin")

        (table_length,) = _TABLE_LENGTH.unpack(self._file.read(_TABLE_LENGTH.size))
        start = self._file.seek(_TABLE_LENGTH.size + table_length)
        try:
            if checksum(metadata.get("header", ""), self._file) != metadata.get("sha256"):
                raise InputError("its checksum does not match")
            self.bytes = self._file.tell()
            self.header = build(Header, json.loads(metadata["header"]))
            self.header.check()
            self._read_index(start, entries)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.path} is a damaged token file: {one_line(error)}") from error

    def _read_table(self) -> tuple[dict[str, str], dict[str, Entry]]:
        try:
            with safe_open(self.path, "np") as file:
                slices = {name: file.get_slice(name) for name in file.offset_keys()}
                entries = {
                    name: Entry(part.get_dtype(), part.get_shape()) for name, part in slices.items()
                }
                return file.metadata() or {}, entries
        except SafetensorError as error:
            raise InputError(
                f"{self.path} is not a token file, or is damaged: {one_line(error)}"
            ) from error

    def _read_index(self, start: int, entries: dict[str, Entry]) -> None:
        """Checks the tensors against the header, and finds where each begins."""
        header = self.header
        values = entries.get("values")
        bits_by_type = {name: bits for bits, name in VALUE_TYPES.items()}
        # The counts come first, since they bound the work of the other checks by the file's size.
        if entries.get("counts") != Entry("I32", [header.passes]):
            raise InputError("its tensors do not fit its header")
        if values is None or values.dtype not in bits_by_type or not values.shape:
            raise InputError("its tensors do not fit its header")
        self.bits = bits_by_type[values.dtype]
        self.token_count = values.shape[0]
        expected = header.entries(self.token_count, self.bits)
        if entries != expected:
            raise InputError("its tensors do not fit its header")

        self._starts = {}
        for name, entry in expected.items():
            self._starts[name] = start
            start += entry.bytes

        self._counts = self._read(self._starts["counts"], header.passes, torch.int32).long()
        rows = torch.tensor([header.registers + math.prod(grid) for grid in header.grids()])
        self.max_tokens = int(rows.sum())
        if (
            self._counts.sum() != self.token_count
            or (self._counts < 0).any()
            or (self._counts > rows).any()
        ):
            raise InputError("its token counts do not fit its values")
