"""Reading the same frames of every clip, for evaluation and caching."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._base import InputError, one_line
from ..video import Selection
from ._clip import Clip
from ._prefetch import prefetched


class Loaded(NamedTuple):
    """A clip's frames, or why they cannot be had."""

    clip: Clip
    runs: list[Tensor]  # each uint8 (3, T, H, W)
    problem: str | None = None


def load(clip: Clip, selection: Selection, runs: int = 1) -> Loaded:
    """Reads the selected frames. Further runs are spread evenly over the rest of the clip, as far as they differ."""
    try:
        with clip.open() as source:
            span = ((selection.frames or 1) - 1) * selection.stride + 1
            room = max(0, source.count - selection.start - span)
            starts = sorted(
                {selection.start + room * run // max(1, runs - 1) for run in range(runs)}
            )
            return Loaded(
                clip,
                [replace(selection, start=start).read(source, strict=True) for start in starts],
            )
    except (InputError, OSError) as error:
        return Loaded(clip, [], one_line(error))


def load_all(
    clips: Iterable[Clip], selection: Selection, workers: int = 0, runs: int = 1
) -> Iterator[Loaded]:
    return prefetched(functools.partial(load, selection=selection, runs=runs), clips, workers)
