"""Writing a `.katok` file as a stream."""

import contextlib
import json
import shutil
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from .._base import PathLike, atomic_file
from .._store import quantize
from ._passes import Window
from ._token_header import FORMAT, Header, checksum

_ALIGNMENT = 8  # of the tensors, after the table


class TokenWriter:
    """Spools the values to disk, since safetensors' own writer needs them all in memory."""

    def __init__(self, spool: BinaryIO, target: Path, bits: int) -> None:
        self._spool = spool
        self._target = target
        self._bits = bits
        self._scales = bytearray()
        self._counts: list[int] = []
        self._masks = bytearray()

    def add(self, window: Window) -> None:
        for tile in window.tiles:
            stored = quantize(tile.values, tile.counts, self._bits)
            self._spool.write(_bytes_of(stored["values"]))
            if "scales" in stored:
                self._scales += _bytes_of(stored["scales"])
            self._counts.append(len(tile.values))
            self._masks += np.packbits(tile.mask.cpu().numpy()).tobytes()

    def finish(self, header: Header, origin: str | None) -> None:
        """Writes the file. `origin` stands for the input and the settings, so that finished work can be skipped."""
        self._spool.write(self._scales + np.array(self._counts, "<i4").tobytes() + self._masks)

        text = header.text()
        self._spool.seek(0)
        metadata = {
            "format": FORMAT,
            "version": str(header.version(self._bits)),
            "header": text,
            "sha256": checksum(text, self._spool),
        }
        if origin:
            metadata["origin"] = origin

        table: dict[str, object] = {"__metadata__": metadata}
        offset = 0
        for name, entry in header.entries(sum(self._counts), self._bits).items():
            table[name] = {
                "dtype": entry.dtype,
                "shape": entry.shape,
                "data_offsets": [offset, offset + entry.bytes],
            }
            offset += entry.bytes
        encoded = json.dumps(table, separators=(",", ":")).encode()
        encoded += b" " * (-len(encoded) % _ALIGNMENT)

        self._spool.seek(0)
        with self._target.open("wb") as file:
            file.write(struct.pack("<Q", len(encoded)) + encoded)
            shutil.copyfileobj(self._spool, file)


def _bytes_of(tensor: Tensor) -> bytes:
    return tensor.contiguous().view(torch.uint8).numpy().tobytes()


@contextlib.contextmanager
def token_writer(path: PathLike, bits: int) -> Iterator[TokenWriter]:
    """Gives a writer whose file appears only when the block ends well."""
    with atomic_file(path) as temporary, tempfile.TemporaryFile(dir=temporary.parent) as spool:
        yield TokenWriter(spool, temporary, bits)
