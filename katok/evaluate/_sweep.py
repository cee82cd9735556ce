"""Visiting every clip of a data set once, on any number of ranks."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from torch import Tensor

from .._base import InputError, Ranks, one_line, progress, warn
from ..data import Clip, ClipSet, prefetched
from ..video import Selection
from ._reading import Reading, read_clip

Result = TypeVar("Result")
Skipped = list[dict[str, str]]


def _read_or_explain(clip: Clip, selection: Selection, reading: Reading) -> Tensor | str:
    try:
        return read_clip(clip, selection, reading)
    except (InputError, OSError) as error:
        return one_line(error)


@dataclass(frozen=True)
class Sweep:
    clips: ClipSet
    selection: Selection
    ranks: Ranks
    workers: int = 0
    reading: Reading = field(default_factory=Reading)

    @property
    def shape(self) -> tuple[int, int, int]:
        assert self.selection.frames and self.selection.size
        return self.selection.frames, *self.selection.size

    def read(self, clip: Clip, shape: tuple[int, int, int]) -> Tensor | None:
        """Reads one clip as `run` does, but in this shape. Gives None if it cannot."""
        selection = replace(self.selection, frames=shape[0], size=shape[1:])
        pixels = _read_or_explain(clip, selection, self.reading)
        return None if isinstance(pixels, str) else pixels

    def run(
        self, what: str, visit: Callable[[Clip, Tensor], Result]
    ) -> tuple[list[Result], Skipped]:
        """Calls `visit(clip, pixels)` for each clip. Gives the results in order, and the clips skipped."""
        ranks = self.ranks
        share = list(self.clips.clips[ranks.rank :: ranks.size])
        read = functools.partial(_read_or_explain, selection=self.selection, reading=self.reading)
        outcomes: list[tuple[list[Result], str | None]] = []
        with progress(what, len(share), show=ranks.first) as advance:
            for clip, pixels in zip(share, prefetched(read, share, self.workers), strict=True):
                if isinstance(pixels, str):
                    outcomes.append(([], pixels))
                else:
                    outcomes.append(([visit(clip, pixels)], None))
                advance()

        results: list[Result] = []
        skipped: Skipped = []
        for clip, (found, problem) in zip(
            self.clips.clips, ranks.interleave(outcomes), strict=True
        ):
            results += found
            if problem:
                skipped.append({"clip": clip.name, "reason": problem})
        if not results:
            raise InputError(
                f"{self.clips.name} has no usable clip; for example, {skipped[0]['reason']}"
            )
        if ranks.first:
            for item in skipped:
                warn(f"skipped a clip: {item['reason']}")
        return results, skipped
