"""Footage to a token file, as a stream: memory does not grow with a video's length."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from torch import Tensor

from .._base import InputError, PathLike, progress, to_plain
from .._store import EXACT_BITS, checked_bits
from ..tokenizer import KATok, has_its_name
from ..video import Selection
from ._batches import frames_in_flight
from ._footage import Footage
from ._layout import plan
from ._passes import Window
from ._pieces import encode_windows, reconstruct_windows
from ._stitching import Decoded
from ._summary import Summary, sizes
from ._threads import read_ahead
from ._token_header import Header
from ._token_writer import token_writer

_SAMPLED_BYTES = 1 << 16  # from each end of an input, to tell it from others
_ORIGIN_DIGITS = 16


class Encoding:
    """Gives the windows of some footage, while a thread reads on, and counts their tokens as they pass."""

    def __init__(
        self, model: KATok, footage: Footage, budget: int | None, *, show_progress: bool = True
    ) -> None:
        self._model = model
        self._footage = footage
        self._budget = budget
        self._show_progress = show_progress
        self.layout = plan(model.config, footage.expected, *footage.size)
        self.frames = 0
        self.tokens = 0
        self._max_tokens = 0

    @contextlib.contextmanager
    def windows(self) -> Iterator[Iterator[Window]]:
        """Gives each window's tokens."""
        with self._frames() as frames, self._counting() as count:
            windows = encode_windows(self._model, self.layout, frames, self._budget)
            with contextlib.closing(windows):
                yield map(count, windows)

    @contextlib.contextmanager
    def reconstructions(self) -> Iterator[Iterator[Decoded]]:
        """Gives each window decoded again."""
        with self._frames() as frames, self._counting() as count:
            parts = reconstruct_windows(self._model, self.layout, frames, self._budget)
            with contextlib.closing(parts):
                yield (part._replace(window=count(part.window)) for part in parts)

    def _frames(self) -> contextlib.AbstractContextManager[Iterator[Tensor]]:
        if self._footage.in_memory:  # and perhaps on a device, whose stream is this thread's
            return contextlib.nullcontext(self._footage.frames)
        return read_ahead(self._footage.frames, frames_in_flight(self._model, self.layout))

    @contextlib.contextmanager
    def _counting(self) -> Iterator[Callable[[Window], Window]]:
        def count(window: Window) -> Window:
            fresh_frames = window.frames - (self.layout.overlap[0] if self.frames else 0)
            self.frames += fresh_frames
            self.tokens += window.token_count
            self._max_tokens += window.max_tokens(self._model.config.registers)
            advance(fresh_frames)
            return window

        with progress("frames", self._footage.expected, show=self._show_progress) as advance:
            yield count

    def summary(self) -> Summary:
        channels = self._model.config.latent_channels
        return sizes(
            self.frames,
            self.layout,
            float(self._footage.rate),
            self.tokens,
            self._max_tokens,
            channels,
        )


@dataclass(frozen=True)
class Encoder:
    """A model and its settings, ready to write any number of token files."""

    model: KATok
    selection: Selection
    budget: int | None = None
    bits: int = EXACT_BITS

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", checked_bits(self.bits))
        registers = self.model.config.registers
        if self.budget is not None and self.budget < registers:
            raise InputError(
                f"the token budget counts the {registers} registers, so it cannot be {self.budget}"
            )

    @cached_property
    def model_hash(self) -> str:
        return self.model.fingerprint()

    @cached_property
    def _model_name(self) -> str:
        if self.model.name is None:
            return "(unsaved)"
        return self.model.name if has_its_name(self.model) else f"{self.model.name} (changed)"

    def write(
        self, footage: Footage, output: PathLike, origin: str | None, *, show_progress: bool = True
    ) -> Summary:
        config = self.model.config
        with token_writer(output, self.bits) as writer:
            encoding = Encoding(self.model, footage, self.budget, show_progress=show_progress)
            with encoding.windows() as windows:
                for window in windows:
                    writer.add(window)
            header = Header(
                model=self._model_name,
                model_hash=self.model_hash,
                frames=encoding.frames,
                fps=footage.rate.as_integer_ratio(),
                layout=encoding.layout,
                patch=config.patch,
                registers=config.registers,
                latent_channels=config.latent_channels,
            )
            writer.finish(header, origin)
        return encoding.summary() | {"bits": self.bits, "bytes": Path(output).stat().st_size}

    def origin(self, path: PathLike, member: tuple[int, int] | None = None) -> str:
        """Gives a short hash of the settings and of an input: a file, a folder of frames, or a member of a shard."""
        digest = hashlib.sha256(
            json.dumps([to_plain(self.selection), self.budget, self.bits]).encode()
        )
        if Path(path).is_dir():
            files = sorted(
                (file.name, file.stat().st_size) for file in Path(path).iterdir() if file.is_file()
            )
            digest.update(json.dumps(files).encode())
        elif Path(path).is_file():
            start, size = member or (0, Path(path).stat().st_size)
            sampled = min(size, _SAMPLED_BYTES)
            digest.update(str(size).encode())
            with Path(path).open("rb") as file:
                for offset in (start, start + size - sampled):
                    file.seek(offset)
                    digest.update(file.read(sampled))
        return digest.hexdigest()[:_ORIGIN_DIGITS]
