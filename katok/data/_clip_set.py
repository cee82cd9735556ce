"""A data set, whose clips are made only as they are asked for."""

import abc
import functools
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, overload

from .._base import InputError
from ._clip import DRAWN, DRAWN_CLIPS, DRAWN_SETS, Clip
from ._index_file import Index
from ._packed import Texts
from ._passed_over import PassedOver


class ClipSet(abc.ABC):
    """A data set. Its order is part of what a run or a cache resumes from."""

    name: str
    count: int
    labelled: bool  # every clip has a class
    passed_over: PassedOver
    # Of the clips' names, order and classes. It stays the same when the set is moved or copied.
    fingerprint: str

    @property
    def clips(self) -> Sequence[Clip]:
        return _Clips(self, range(self.count))

    @property
    @abc.abstractmethod
    def classes(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def clip(self, number: int) -> Clip: ...


class _Clips(Sequence[Clip]):
    """Some of a set's clips. A slice copies nothing."""

    def __init__(self, clips: ClipSet, numbers: range) -> None:
        self._set = clips
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Clip]:
        return map(self._set.clip, self._numbers)

    @overload
    def __getitem__(self, index: int) -> Clip: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Clip]: ...

    def __getitem__(self, index: Any) -> Clip | Sequence[Clip]:
        if isinstance(index, slice):
            return _Clips(self._set, self._numbers[index])
        return self._set.clip(self._numbers[operator.index(index)])


class IndexedSet(ClipSet):
    """The clips that a `Found` put into an index, with their names starting at `root`."""

    def __init__(self, name: str, root: Path, index: Index) -> None:
        self.name = name
        self.count = len(index.arrays["labels"])
        self.labelled = index.facts["labelled"]
        self.passed_over = PassedOver.of_rows(index.facts["passed_over"])
        self.fingerprint = index.facts["fingerprint"]
        self._root = root
        self._index = index
        self._names = Texts(index.arrays, "names")
        self._first_member = self.count - len(index.arrays["members"])

    def __reduce__(self) -> tuple:
        return IndexedSet, (self.name, self._root, self._index)

    @functools.cached_property
    def classes(self) -> tuple[str, ...]:
        """Read on first use: a set with a folder for each video has millions, and a tokenizer needs none."""
        return tuple(Texts(self._index.arrays, "classes"))

    def clip(self, number: int) -> Clip:
        name = self._names[number]
        label = int(self._index.arrays["labels"][number])
        if number < self._first_member:
            return Clip(str(self._root / name), name or self._root.name, label)
        member = self._index.arrays["members"][number - self._first_member]
        shard_name_length, offset, size = member.tolist()
        return Clip(str(self._root / name[:shard_name_length]), name, label, (offset, size))


class DrawnSet(ClipSet):
    """`drawn:NAME`, or `drawn:NAME:COUNT`."""

    def __init__(self, name: str) -> None:
        kind, _, count = name.removeprefix(DRAWN).partition(":")
        count = count or str(DRAWN_CLIPS)
        if kind not in DRAWN_SETS or not count.isdecimal() or int(count) < 1:
            known = ", ".join(f"{DRAWN}{known}[:COUNT]" for known in DRAWN_SETS)
            raise InputError(f"{name}: the drawn sets are {known}")
        self.name = name
        self.count = int(count)
        self.labelled = bool(DRAWN_SETS[kind])
        self.passed_over = PassedOver()
        self.fingerprint = f"{kind}:{self.count}"
        self._kind = kind

    @property
    def classes(self) -> tuple[str, ...]:
        return DRAWN_SETS[self._kind]

    def clip(self, number: int) -> Clip:
        label = number % len(self.classes) if self.classes else -1
        return Clip(DRAWN + self._kind, f"{self._kind}-{number}", label)
