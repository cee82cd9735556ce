"""The `data` section of a training config."""

import itertools
import math
from dataclasses import dataclass

from .._base import InputError, Ranks, check_range
from ._clip_set import ClipSet
from ._listing import list_clips
from ._prefetch import JOBS_AHEAD

Shape = tuple[int, int, int]  # (frames, height, width)


@dataclass(frozen=True)
class DataConfig:
    path: str | None = None
    root: str | None = None  # where a list's relative paths start
    path_column: str | None = None  # of a list, by name or number; by default it is worked out
    label_column: str | None = None  # likewise; `none` reads no labels
    shapes: tuple[Shape, ...] = ((16, 256, 256),)  # one is drawn for each step
    stride: int = 1
    flip: bool = False
    workers: int = 4
    validation: str | None = None
    validation_clips: int = 64
    validation_shape: Shape | None = None  # by default the first shape
    # For a small set: hold this many runs of each clip in memory, and train on random crops of them, also reversed.
    preload: int = 0
    preload_sides: tuple[int, int] = (256, 256)  # each run's shorter side is drawn from this range
    augment: bool = False  # also zoom, pan, speed up, freeze and recolour those crops
    flat_share: float = 0.0  # of clips replaced by one flat colour

    def __post_init__(self) -> None:
        check_range("shapes: the smallest size", min(itertools.chain(*self.shapes), default=0), 1)
        check_range("stride", self.stride, 1)
        check_range("workers", self.workers, 0)
        check_range("validation_clips", self.validation_clips, 1)
        check_range("preload", self.preload, 0)
        check_range("flat_share", self.flat_share, 0, 1)
        if self.preload:
            longest_side = max(max(shape[1:]) for shape in self.shapes)
            check_range("preload_sides", self.preload_sides[0], longest_side, self.preload_sides[1])
        elif self.augment:
            raise InputError("augment needs preload")

    @property
    def images(self) -> bool:
        return all(shape[0] == 1 for shape in self.shapes)

    @property
    def reading_workers(self) -> int:
        """Clips that are preloaded need none."""
        return 0 if self.preload else self.workers

    def loader_bytes(self, clips: int) -> int:
        """Returns the most host memory that a rank's batches take, with so many clips in each."""
        batch = clips * 3 * max(math.prod(shape) for shape in self.shapes)
        # Beside those that are read ahead, each worker stacks one, and the trainer holds two.
        return batch * ((JOBS_AHEAD + 1) * self.reading_workers + 2)

    def clips_at(self, path: str, ranks: Ranks | None = None) -> ClipSet:
        """Lists the training or the validation set, with these settings."""
        return list_clips(
            path,
            images=self.images,
            root=self.root,
            path_column=self.path_column,
            label_column=self.label_column,
            ranks=ranks,
        )
