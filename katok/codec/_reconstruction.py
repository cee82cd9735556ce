"""A video to tokens and back, scored on the way."""

import contextlib
import dataclasses
import time

import torch
from torch import Tensor

from .._base import PathLike
from ..tokenizer import KATok, TokenizerConfig
from ..video import (
    Selection,
    Soundtrack,
    Write,
    above,
    beside,
    masked,
    open_source,
    psnr_of,
    soundtrack,
    video_writer,
)
from ._batches import frames_in_flight
from ._encoding import Encoding
from ._footage import Footage, footage_of_source
from ._layout import Layout
from ._pieces import kept_pixels, writing_frames
from ._stitching import Decoded
from ._summary import Summary, cost, input_bytes

_PICTURED_FRAMES = (4, 12)  # the middles of the first two slabs
_PANELS = 3  # input, mask and reconstruction


@dataclasses.dataclass(frozen=True)
class Outputs:
    video: PathLike | None = None
    comparison: PathLike | None = None  # input, mask and reconstruction side by side
    picture: PathLike | None = None  # two frames of the comparison


class _Comparison:
    """Writes input, mask and reconstruction side by side, and keeps two frames of that for a picture."""

    def __init__(self, write: Write, config: TokenizerConfig, layout: Layout) -> None:
        self._write = write
        self._config = config
        self._layout = layout
        self.pictured: list[Tensor] = []

    def add(self, part: Decoded, index: int) -> None:
        """Takes the frames of each part in turn."""
        if index == 0:
            self._kept = kept_pixels(self._config, self._layout, part)
        original = part.originals[index][:, None]
        panels = beside(original, masked(original, self._kept[index]), part.video[:, index, None])
        self._write(panels)
        remaining = _PICTURED_FRAMES[len(self.pictured) :]
        if remaining and index == min(remaining[0], part.window.frames - 1):
            self.pictured.append(panels)


def reconstruct_file(
    model: KATok, path: PathLike, selection: Selection, budget: int | None, outputs: Outputs
) -> Summary:
    """Encodes and decodes a video as a stream, and writes the outputs that are asked for."""
    started = time.perf_counter()
    with open_source(path) as source, contextlib.ExitStack() as stack:
        footage = footage_of_source(source, selection)
        encoding = Encoding(model, footage, budget)
        layout = encoding.layout
        sound = soundtrack(path, source, selection)
        write_video = _open_output(stack, outputs.video, footage, panels=1, sound=sound)
        write_comparison = _open_output(stack, outputs.comparison, footage, _PANELS, sound)
        write_picture = _open_output(stack, outputs.picture, footage, _PANELS)
        comparison = (
            _Comparison(write_comparison, model.config, layout) if write_comparison else None
        )

        def write_frame(part: Decoded, index: int) -> None:
            if write_video:
                write_video(part.video[:, index, None])
            if comparison:
                comparison.add(part, index)

        squared_error = torch.zeros((), dtype=torch.float64, device=model.device)
        with (
            encoding.reconstructions() as parts,
            writing_frames(write_frame, frames_in_flight(model, layout)) as write_later,
        ):
            for part in parts:
                assert part.squared_error is not None
                squared_error += part.squared_error
                write_later(part)

        if write_picture and comparison:
            write_picture(above(*comparison.pictured))

    values = 3 * encoding.frames * layout.height * layout.width
    measured = {
        "token_bytes": encoding.tokens * model.config.latent_channels * torch.float32.itemsize,
        "input_bytes": input_bytes(path),
        "psnr": float(psnr_of(squared_error.cpu() / values)),
    }
    return encoding.summary() | measured | cost(model, started)


def _open_output(
    stack: contextlib.ExitStack,
    path: PathLike | None,
    footage: Footage,
    panels: int,
    sound: Soundtrack | None = None,
) -> Write | None:
    if path is None:
        return None
    height, width = footage.size
    writer = video_writer(path, (height, panels * width), footage.rate, sound=sound)
    return stack.enter_context(writer)
