"""Training batches. A step's clips follow from the seed and the step alone, on any number of ranks."""

import functools
import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import InputError, Ranks, one_line, random_for, seed_for
from ._augmentation import augmented
from ._clip_set import ClipSet
from ._config import DataConfig, Shape
from ._memory import memory_limit
from ._prefetch import prefetched, usable_workers
from ._preloading import Run, preload, random_run

_MAX_TRIES = 10_000
_GB = 1e9
_FLAT_LEVELS = (-64, 319)  # wider than a byte, so that a flat clip's colours are often saturated


class VideoBatch(NamedTuple):
    pixels: Tensor  # uint8 (B, 3, T, H, W)
    labels: Tensor  # (B,)
    numbers: list[int]  # each sample's number in the whole run, which seeds its noise
    skipped: list[str]  # why clips were passed over


class _Plan(NamedTuple):
    """What a worker needs for one rank's part of a step. Only the rank holds the epoch's order."""

    shape: Shape
    numbers: range
    items: list[int]


@functools.lru_cache(maxsize=1)
def _order(seed: int, epoch: int, size: int) -> Tensor:
    """The order is the same for any dtype, and int32 takes half the memory."""
    return torch.randperm(size, generator=random_for(seed, "order", epoch), dtype=torch.int32)


def item_of(number: int, seed: int, size: int) -> int:
    """Gives the item that a run's `number`th sample takes: each once an epoch, in a seeded order."""
    epoch, place = divmod(number, size)
    return int(_order(seed, epoch, size)[place])


class ClipSampler:
    def __init__(self, clips: ClipSet, config: DataConfig, seed: int) -> None:
        self.clips = clips
        self._config = config
        self._seed = seed
        self._runs: list[Run] = []
        self._preloading_problems: list[str] = []
        if config.preload:
            self._runs, self._preloading_problems = preload(clips, config, seed)

    def batches(
        self, batch: int, ranks: Ranks, steps: range, *, pin: bool = False
    ) -> Iterator[VideoBatch]:
        """Gives this rank's `share` of each step, read ahead by the workers."""
        config = replace(self._config, workers=usable_workers(self._config.reading_workers))
        needed = ranks.local_size * config.loader_bytes(math.ceil(batch / ranks.size))
        if needed > (limit := memory_limit()):
            problem = f"loading needs up to {needed / _GB:.1f} GB of a node's {limit / _GB:.1f} GB"
            raise InputError(f"{problem} of memory; lower data.workers, or use more nodes")
        plans = (self._plan(batch, ranks.rank, ranks.size, step) for step in steps)
        return prefetched(self._batch, plans, config.workers, pin=pin)

    def share(self, batch: int, rank: int, ranks: int, step: int) -> VideoBatch:
        """Gives one rank's part of a step's batch. All ranks draw the same shape."""
        return self._batch(self._plan(batch, rank, ranks, step))

    def sample(self, number: int, shape: Shape, skipped: list[str]) -> Run:
        """Gives the run's `number`th sample, and adds to `skipped` the reason for each clip that it passes over."""
        return self._sample(number, self._item(number), shape, skipped)

    def _item(self, number: int) -> int:
        return item_of(number, self._seed, len(self._runs) or self.clips.count)

    def _plan(self, batch: int, rank: int, ranks: int, step: int) -> _Plan:
        first = step * batch + rank * batch // ranks
        end = step * batch + (rank + 1) * batch // ranks
        numbers = range(first, end)
        shape = random.Random(seed_for(self._seed, "shape", step)).choice(self._config.shapes)
        return _Plan(shape, numbers, [self._item(number) for number in numbers])

    def _batch(self, plan: _Plan) -> VideoBatch:
        skipped = list(self._preloading_problems) if plan.numbers.start == 0 else []
        runs = [
            self._sample(number, item, plan.shape, skipped)
            for number, item in zip(plan.numbers, plan.items, strict=True)
        ]
        return VideoBatch(
            pixels=torch.stack([run.pixels for run in runs]),
            labels=torch.tensor([run.label for run in runs]),
            numbers=list(plan.numbers),
            skipped=skipped,
        )

    def _sample(self, number: int, item: int, shape: Shape, skipped: list[str]) -> Run:
        draw = random.Random(seed_for(self._seed, "clip", number))
        if self._runs:
            pixels, label = self._crop(item, shape, draw)
        else:
            pixels, label = self._read(item, shape, draw, skipped)
        if draw.random() < self._config.flat_share:
            colour = torch.tensor([draw.randint(*_FLAT_LEVELS) for _ in range(3)]).clamp(0, 255)
            pixels = colour.byte().view(3, 1, 1, 1).expand_as(pixels)
        if self._config.flip and draw.random() < 0.5:
            pixels = pixels.flip(-1)
        return Run(pixels, label)

    def _read(self, first: int, shape: Shape, draw: random.Random, skipped: list[str]) -> Run:
        """Reads from disk. A clip that cannot be used gives way to another, by a walk that would reach every one."""
        clips = self.clips.clips
        frames, height, width = shape
        leaps = itertools.count(draw.randint(1, len(clips)))
        leap = next(leap for leap in leaps if math.gcd(leap, len(clips)) == 1)
        for tried in range(min(len(clips), _MAX_TRIES)):
            clip = clips[(first + tried * leap) % len(clips)]
            try:
                with clip.open() as source:
                    return Run(
                        random_run(source, frames, self._config.stride, (height, width), draw),
                        clip.label,
                    )
            except (InputError, OSError) as error:
                skipped.append(one_line(error))
        raise InputError(
            f"{self.clips.name} has no usable clip of {frames} frames; for example, {skipped[-1]}"
        )

    def _crop(self, item: int, shape: Shape, draw: random.Random) -> Run:
        """Cuts from a run in memory."""
        pixels, label = self._runs[item]
        if self._config.augment:
            return Run(augmented(pixels, shape, draw), label)
        for axis, size in enumerate(shape, start=1):
            pixels = pixels.narrow(axis, draw.randint(0, pixels.shape[axis] - size), size)
        if draw.random() < 0.5:
            pixels = pixels.flip(1)
        return Run(pixels, label)
