"""What a data set was read as, for a user to check before a long run."""

import os
import random
import statistics
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._base import InputError, Rows, check_range, one_line, progress
from ._clip import DRAWN, Clip
from ._clip_set import ClipSet
from ._packed import counted, in_blocks
from ._threads import Threads

_EXAMPLES = 5


class _Measures(NamedTuple):
    height: int
    width: int
    frames: int
    fps: float


def survey(clips: ClipSet, sample: int) -> dict[str, Any]:
    """Counts clips and classes, and opens up to `sample` clips for their sizes and lengths."""
    check_range("sample", sample, 1)
    labels, is_missing = _census(clips)
    missing = np.flatnonzero(is_missing)
    present = np.flatnonzero(~is_missing)
    if len(present) > sample:
        present = present[random.Random(0).sample(range(len(present)), sample)]
    measures, problems = _measure([clips.clips[number] for number in present.tolist()])

    return {
        "clips": clips.count,
        "classes": len(clips.classes),
        "unlabelled": labels[-1],
        "missing": len(missing),
        "first_missing": clips.clips[missing[0]].path if len(missing) else None,
        "passed_over": clips.passed_over.total(),
        "opened": len(present),
        "unreadable": len(problems),
        "first_clips": _first_clips(clips),
        "class_counts": [
            {"class": name, "clips": labels[label]} for label, name in enumerate(clips.classes)
        ],
        "sizes": _sizes(measures),
        "lengths": _lengths(measures),
        "passed_over_reasons": clips.passed_over.rows(),
        "problems": [{"problem": problem} for problem in problems],
    }


def _census(clips: ClipSet) -> tuple[Counter[int], np.ndarray]:
    """Returns how many clips have each label, and bool (clips,) that marks the missing ones."""
    labels: Counter[int] = Counter()
    is_missing = bytearray()

    def look_for(block: list[Clip]) -> list[tuple[int, bool]]:
        return [(clip.label, _is_missing(clip)) for clip in block]

    with Threads() as threads, progress("finding clips", clips.count, log=True) as advance:
        for block in threads.in_order(look_for, in_blocks(counted(clips.clips, advance))):
            labels.update(label for label, _ in block)
            is_missing.extend(missing for _, missing in block)
    return labels, np.frombuffer(is_missing, bool)


def _is_missing(clip: Clip) -> bool:
    # Unlike Path.exists, this does not fail on a name that is too long.
    return not clip.path.startswith(DRAWN) and not os.path.exists(clip.path)  # noqa: PTH110


def _measure(clips: list[Clip]) -> tuple[list[_Measures], list[str]]:
    """Returns the measures of the clips that are sound, and what is wrong with each other one."""
    measures = []
    problems = []
    with progress("opening clips", len(clips)) as advance:
        for clip in clips:
            try:
                with clip.open() as source:
                    if source.damage:
                        raise InputError(f"{source.name} is damaged or cut short: {source.damage}")
                    fps = float(source.rate(0, source.count))
                    measures.append(_Measures(*source.size, source.count, fps))
            except (InputError, OSError) as error:
                problems.append(one_line(error))
            advance()
    return measures, problems


def _first_clips(clips: ClipSet) -> Rows:
    return [
        {"clip": clip.name, "class": clips.classes[clip.label] if clip.label >= 0 else None}
        for clip in clips.clips[:_EXAMPLES]
    ]


def _sizes(measures: list[_Measures]) -> Rows:
    """Returns how many clips have each size, the commonest first."""
    sizes = Counter((measure.height, measure.width) for measure in measures).most_common()
    return [{"height": height, "width": width, "clips": count} for (height, width), count in sizes]


def _lengths(measures: list[_Measures]) -> Rows:
    if not measures:
        return []
    return [
        _spread("frames", [measure.frames for measure in measures]),
        _spread("seconds", [measure.frames / measure.fps for measure in measures]),
        _spread("fps", [measure.fps for measure in measures]),
    ]


def _spread(name: str, values: list[float]) -> dict[str, Any]:
    median = statistics.median_low(values)
    return {"measure": name, "least": min(values), "median": median, "most": max(values)}
