"""Collecting what a listing finds, and turning it into the arrays of an index."""

import unicodedata
from array import array
from collections.abc import Iterable

import numpy as np

from ..video import natural_order
from ._index_file import Index
from ._indexing import fingerprint_of
from ._packed import TextWriter
from ._passed_over import PassedOver
from ._shards import Shard
from ._stamps import Watched

_WITHOUT_INVISIBLE_SPACES = str.maketrans("", "", "\u200b\u2060\ufeff")


class Found:
    """The clips so far. Each is named by its path from the set's root, and members of shards come last."""

    def __init__(self) -> None:
        self.names = TextWriter()
        self.passed_over = PassedOver()
        self.notices: list[str] = []  # warnings, which every start repeats
        self.watched = Watched()
        self._codes: dict[str | None, int] = {}  # for each spelling of a class, as they turn up
        self._coded_classes = array("i")
        self._members = array("q")

    def __len__(self) -> int:
        return len(self.names)

    def add(self, names: Iterable[str], classes: Iterable[str | None]) -> None:
        self.names.extend(names)
        self._coded_classes.extend(map(self._code, classes))

    def insert(self, number: int, name: str, class_name: str | None) -> None:
        self.names.insert(number, name)
        self._coded_classes.insert(number, self._code(class_name))

    def add_shard(self, shard: Shard) -> None:
        self.add((f"{shard.name}/{member.name}" for member in shard.members), shard.classes)
        for member in shard.members:
            self._members.extend((len(shard.name), member.offset, member.size))
        self.passed_over.merge(shard.passed_over)
        if shard.damage:
            self.notices.append(shard.damage)

    def index(self) -> Index:
        classes, numbers = _number_classes(self._codes)
        label_of_code = np.array([numbers.get(name, -1) for name in self._codes], np.int32)
        labels = label_of_code[np.asarray(self._coded_classes)]
        members = np.asarray(self._members).reshape(-1, 3)
        arrays = self.names.arrays("names") | TextWriter(classes).arrays("classes")
        arrays["labels"] = labels
        member_sizes = members[:, 2]
        facts = {
            "fingerprint": fingerprint_of([*arrays.values(), member_sizes]),
            "labelled": None not in self._codes,
            "passed_over": self.passed_over.rows(),
            "notices": self.notices,
        }
        return Index(arrays | {"members": members} | self.watched.arrays(), facts)

    def _code(self, class_name: str | None) -> int:
        return self._codes.setdefault(class_name, len(self._codes))


def _number_classes(names: Iterable[str | None]) -> tuple[tuple[str, ...], dict[str | None, int]]:
    """Returns the classes in order, and the number for each way in which one is spelled."""
    spellings: dict[str, list[str]] = {}
    for name in set(names):
        if name is not None:
            spellings.setdefault(_plain_spelling(name), []).append(name)
    # A class that has only one spelling keeps it, and so keeps its place in the order.
    by_class = {used[0] if len(used) == 1 else plain: used for plain, used in spellings.items()}
    are_numbers = all(name.isdecimal() for name in by_class)
    classes = sorted(by_class, key=natural_order) if are_numbers else sorted(by_class)
    numbers: dict[str | None, int] = {}
    for number, name in enumerate(classes):
        numbers.update(dict.fromkeys(by_class[name], number))
    return tuple(classes), numbers


def _plain_spelling(name: str) -> str:
    """Removes the differences that nobody can see: kinds of space, and how accents are stored."""
    visible = unicodedata.normalize("NFC", name).translate(_WITHOUT_INVISIBLE_SPACES)
    return " ".join(visible.split())
