"""An index as a file of flat arrays that every process maps. docs/formats.md describes it."""

import json
import math
import mmap
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import atomic_file

# Raise it also when the rules of listing change, so that sets are indexed again.
VERSION = 1

_FORMAT = "katok-index"
_ALIGNMENT = 64


@dataclass(frozen=True)
class Index:
    arrays: dict[str, np.ndarray]
    facts: dict[str, Any]  # few and small, as JSON holds them
    file: Path | None = None  # that the arrays are mapped from

    def __reduce__(self) -> tuple:
        """A worker that is not forked maps the file too, and gets no copy."""
        return (read_index, (self.file,)) if self.file else (Index, (self.arrays, self.facts))


def _checksum(index: Index) -> int:
    total = zlib.crc32(json.dumps(index.facts).encode())
    for array in index.arrays.values():
        total = zlib.crc32(array.reshape(-1).data, total)
    return total


def write_index(path: Path, index: Index) -> None:
    layouts = {name: (array.dtype.str, array.shape) for name, array in index.arrays.items()}
    header = {"format": _FORMAT, "version": VERSION, "arrays": layouts, "facts": index.facts}
    header["crc32"] = _checksum(index)
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        file.write(json.dumps(header).encode() + b"\n")
        for array in index.arrays.values():
            file.write(bytes(-file.tell() % _ALIGNMENT))
            file.write(array.reshape(-1).data)


def read_index(path: Path, *, verify: bool = False) -> Index:
    """Maps an index. Raises `ValueError` if it is cut short or of another version, or if `verify` finds damage."""
    with path.open("rb") as file:
        # Copy-on-write, since PyTorch has no tensors that are read-only.
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    try:
        header = json.loads(mapped.readline())
        if (header["format"], header["version"]) != (_FORMAT, VERSION):
            raise ValueError(f"{path} is not an index of version {VERSION}")
        arrays = {}
        at = mapped.tell()
        for name, (dtype, shape) in header["arrays"].items():
            at += -at % _ALIGNMENT
            arrays[name] = np.frombuffer(mapped, dtype, math.prod(shape), at).reshape(shape)
            at += arrays[name].nbytes
        index = Index(arrays, header["facts"], path)
        if verify and _checksum(index) != header["crc32"]:
            raise ValueError(f"{path} is damaged")
        return index
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is not an index") from error
