"""Millions of small values, without a Python object for each."""

import itertools
import marshal
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .._base import Advance

Item = TypeVar("Item")

_BLOCK = 256  # few enough that unpacking a block does not set off the garbage collector
_ENCODING = ("utf-8", "surrogatepass")  # a file's name need not be valid text


def in_blocks(items: Iterable[Item], size: int = _BLOCK) -> Iterator[list[Item]]:
    remaining = iter(items)
    while block := list(itertools.islice(remaining, size)):
        yield block


def counted(items: Iterable[Item], advance: Advance) -> Iterator[Item]:
    """Yields the items, and moves a progress bar on once for each block of them."""
    for block in in_blocks(items):
        yield from block
        advance(len(block))


class Packed(Sequence[Item]):
    """A list of plain values that is held as blocks of bytes. It is quick to read in order."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._blocks: list[bytes] = []
        self._length = 0
        for block in in_blocks(items):
            self._blocks.append(marshal.dumps(block))
            self._length += len(block)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Item]:
        return itertools.chain.from_iterable(map(marshal.loads, self._blocks))

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._length)[index]
        numbers = chosen if isinstance(chosen, range) else [chosen]
        items = []
        for at, group in itertools.groupby(numbers, lambda number: number // _BLOCK):
            block = marshal.loads(self._blocks[at])
            items += [block[number % _BLOCK] for number in group]
        return items if isinstance(chosen, range) else items[0]


class TextWriter:
    """Lays strings end to end, for `Texts` to read."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self._bytes = bytearray()
        self._lengths = array("I")
        self.extend(texts)

    def __len__(self) -> int:
        return len(self._lengths)

    def extend(self, texts: Iterable[str]) -> None:
        for block in in_blocks(texts):
            encoded = [text.encode(*_ENCODING) for text in block]
            self._bytes += b"".join(encoded)
            self._lengths.extend(map(len, encoded))

    def insert(self, number: int, text: str) -> None:
        encoded = text.encode(*_ENCODING)
        start = self._start_of(number)
        self._bytes[start:start] = encoded
        self._lengths.insert(number, len(encoded))

    def since(self, number: int) -> Iterator[str]:
        start = self._start_of(number)
        for length in self._lengths[number:]:
            yield self._bytes[start : start + length].decode(*_ENCODING)
            start += length

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        offsets = np.zeros(len(self) + 1, np.int64)
        np.cumsum(self._lengths, dtype=np.int64, out=offsets[1:])
        return {name: np.frombuffer(self._bytes, np.uint8), f"{name}_offsets": offsets}

    def _start_of(self, number: int) -> int:
        return len(self._bytes) - sum(self._lengths[number:])


class Texts:
    """The strings that a `TextWriter` stored under `name`."""

    def __init__(self, arrays: Mapping[str, np.ndarray], name: str) -> None:
        self._bytes = arrays[name].data
        self._offsets = arrays[f"{name}_offsets"].data

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> str:
        return str(self._bytes[self._offsets[number] : self._offsets[number + 1]], *_ENCODING)
