"""How a clip is read for scoring: where it starts, and how it is resized."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base import random_for
from ..data import Clip
from ..video import Selection, plain_resize


@dataclass(frozen=True)
class Reading:
    """The choices that move a score, beyond the frames' number and size.

    Attributes:
        resize: `antialiased`, as everywhere else in katok, or `authors`.
        start_seed: if given, each clip starts at random, as this and the clip's name decide.
    """

    resize: str = "antialiased"
    start_seed: int | None = None


def read_clip(clip: Clip, selection: Selection, reading: Reading) -> Tensor:
    """Gives (3, T, H, W): uint8, or from the authors' resize float in [-1, 1]."""
    assert selection.frames and selection.size
    with clip.open() as source:
        chosen = selection
        if reading.start_seed is not None:
            span = (selection.frames - 1) * selection.stride + 1
            starts = max(1, source.count - span + 1)
            random = random_for(reading.start_seed, "start", clip.name)
            chosen = replace(selection, start=int(torch.randint(starts, (), generator=random)))
        if reading.resize != "authors":
            return chosen.read(source, strict=True)
        frames = replace(chosen, size=None).stream(source, strict=True)
        return torch.stack([plain_resize(frame, selection.size) for frame in frames], dim=1)
