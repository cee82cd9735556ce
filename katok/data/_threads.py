"""Asking a file system many things at once, since a shared one is slow to answer each."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS = 16
_AHEAD = 2 * _THREADS


class Threads(ThreadPoolExecutor):
    def __init__(self) -> None:
        super().__init__(_THREADS)

    def in_order(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Is like `map`, but works only a little ahead, so that memory stays flat."""
        futures = (self.submit(work, item) for item in items)
        ahead = collections.deque(itertools.islice(futures, _AHEAD))
        while ahead:
            ahead.extend(itertools.islice(futures, 1))
            yield ahead.popleft().result()
