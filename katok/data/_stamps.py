"""Noticing that the files and folders from which an index was made have changed."""

import os
import time
from array import array
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._base import PathLike
from ._packed import Texts, TextWriter, in_blocks
from ._threads import Threads

Stamp = tuple[int, int, int]  # the size, and when the contents and the entry last changed

_MISSING = (-1, 0, 0)
_UNSETTLED = (-2, 0, 0)  # equals no later stamp
_SETTLING_NANOSECONDS = 2 * 10**9  # the coarsest step of a file system's clock


def _present_stamp(path: PathLike) -> Stamp:
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path costs more than the call)
    except (OSError, ValueError):
        return _MISSING
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def stamp_of(path: PathLike) -> Stamp:
    """Call it before reading `path`. What has only just changed could change again unseen."""
    stamp = _present_stamp(path)
    is_fresh = abs(time.time_ns() - stamp[2]) < _SETTLING_NANOSECONDS
    return _UNSETTLED if is_fresh else stamp


class Watched:
    """The files and folders that a listing has read."""

    def __init__(self) -> None:
        self._paths = TextWriter()
        self._stamps = array("q")

    def add(self, path: Path, stamp: Stamp | None = None) -> None:
        self._paths.extend([str(path.absolute())])
        self._stamps.extend(stamp or stamp_of(path))

    def arrays(self) -> dict[str, np.ndarray]:
        stamps = np.array(self._stamps, np.int64).reshape(-1, len(_MISSING))
        return self._paths.arrays("watched") | {"stamps": stamps}


def first_change(arrays: Mapping[str, np.ndarray]) -> str | None:
    """Returns a watched path that is no longer as it was, if there is one."""
    paths = Texts(arrays, "watched")

    def change_among(numbers: list[int]) -> str | None:
        for number, stamp in zip(numbers, arrays["stamps"][numbers].tolist(), strict=True):
            if _present_stamp(paths[number]) != tuple(stamp):
                return paths[number]
        return None

    with Threads() as threads:
        changes = threads.in_order(change_among, in_blocks(range(len(paths))))
        return next(filter(None, changes), None)
