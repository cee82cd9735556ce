"""Holding runs of frames of a small data set in memory."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from torch import Tensor

from .._base import InputError, one_line, seed_for
from ..video import Selection, Size, Source
from ._augmentation import MAX_SPEED
from ._clip import Clip
from ._clip_set import ClipSet
from ._config import DataConfig


class Run(NamedTuple):
    pixels: Tensor  # uint8 (3, T, H, W)
    label: int


def random_run(source: Source, frames: int, stride: int, size: Size, draw: random.Random) -> Tensor:
    """Reads uint8 (3, frames, H, W) from a random place in a clip."""
    span = (frames - 1) * stride + 1
    if source.count < span:
        raise InputError(f"{source.name} has only {source.count} of the {span} frames needed")
    start = draw.randint(0, source.count - span)
    return Selection(size, frames, start, stride).read(source, strict=True)


def preload(clips: ClipSet, config: DataConfig, seed: int) -> tuple[list[Run], list[str]]:
    """Gives `config.preload` runs of each clip, and the reasons why some clips gave none."""
    jobs = itertools.product(clips.clips, range(config.preload))
    with ThreadPoolExecutor(max(1, config.workers)) as pool:
        loaded = list(pool.map(lambda job: _load(job[0], job[1], config, seed), jobs))
    runs = [run for run in loaded if isinstance(run, Run)]
    problems = sorted({problem for problem in loaded if isinstance(problem, str)})
    if not runs:
        raise InputError(f"{clips.name} has no usable clip; for example, {problems[0]}")
    return runs, problems


def _load(clip: Clip, number: int, config: DataConfig, seed: int) -> Run | str:
    draw = random.Random(seed_for(seed, "preload", clip.name, number))
    shorter_side = draw.randint(*config.preload_sides)
    frames = max(shape[0] for shape in config.shapes)
    try:
        with clip.open() as source:
            height, width = (side * shorter_side // min(source.size) for side in source.size)
            if config.augment:  # longer, if the clip allows, so that it can also be played faster
                available = len(range(0, source.count, config.stride))
                frames = max(frames, min(MAX_SPEED * frames, available))
            return Run(random_run(source, frames, config.stride, (height, width), draw), clip.label)
    except (InputError, OSError) as error:
        return one_line(error)
