"""One item of a data set, wherever it lies."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .._base import InputError, random_for
from ..video import (
    SHAPE_CLASSES,
    Frame,
    Size,
    Source,
    blank_and_busy_clip,
    open_file,
    open_source,
    pictures,
    shape_clip,
)
from ._worker import announce

DRAWN = "drawn:"
DRAWN_SETS = {"shapes": SHAPE_CLASSES, "blanks": ()}  # and their classes
DRAWN_CLIPS = 4096


class Clip(NamedTuple):
    """A file, a folder of frames, a member of a tar shard, or a clip that is drawn."""

    path: str
    name: str  # as reports show it
    label: int = -1  # -1 for none
    member: tuple[int, int] | None = None  # offset and size in a tar shard

    def open(self) -> contextlib.closing[Source]:
        announce(self.name)
        if self.path.startswith(DRAWN):
            return contextlib.closing(_Drawn(self))
        if self.member is None:
            return open_source(self.path)
        offset, size = self.member
        with Path(self.path).open("rb") as shard:
            shard.seek(offset)
            data = shard.read(size)
        if len(data) < size:
            raise InputError(f"{self.name} is cut short")
        return open_file(io.BytesIO(data), self.name)


class _Drawn(Source):
    """A clip that is drawn, at whatever square size is asked for, from a seed made of its name."""

    size = (64, 64)
    count = 16

    def __init__(self, clip: Clip) -> None:
        self.name = clip.name
        self._clip = clip

    def frames(self, start: int, stride: int, size: Size) -> Iterator[Frame]:
        random = random_for(self.name)
        side = max(size)
        if self._clip.path == f"{DRAWN}shapes":
            video = shape_clip(self._clip.label, random, self.count, side)
        else:
            video = blank_and_busy_clip(random, self.count, side)
        return pictures(video[:, start::stride, : size[0], : size[1]])
