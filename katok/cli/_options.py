"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import tyro

if TYPE_CHECKING:
    from ..data._clip import ClipSet
    from ..tokenizer import KATok
    from ..video._reader import Selection

Output = Annotated[Path, tyro.conf.arg(aliases=["-o"])]
OptionalOutput = Annotated[Path | None, tyro.conf.arg(aliases=["-o"])]


@dataclass(frozen=True, kw_only=True)
class Machine:
    device: str | None = None
    """cpu, cuda or cuda:N; by default CUDA where there is one."""
    dtype: Literal["float32", "bfloat16", "float16", "fp32", "bf16", "fp16"] = "float32"
    """Of the transformer blocks."""
    backend: str | None = None
    """cpu, triton, reference, cuda, flash_attn or xformers; by default the fastest that applies."""
    json: bool = False
    """Print the result as one JSON object."""

    def placement(self, device: Any = None) -> dict[str, Any]:
        import torch

        from .._folders import checked_device

        dtype = {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}.get(self.dtype, self.dtype)
        return {
            "device": checked_device(device or self.device),
            "dtype": getattr(torch, dtype),
            "backend": self.backend,
        }

    def load_tokenizer(self, name: str, device: Any = None) -> "KATok":
        from ..tokenizer import KATok

        return KATok.from_pretrained(name, **self.placement(device))


@dataclass(frozen=True, kw_only=True)
class Frames:
    size: str | None = None
    """N for the centre square, or HxW. By default the input's size."""
    frames: int | None = None
    """How many to read. By default all."""
    start: int = 0
    """The first frame."""
    stride: int = 1
    """Take every STRIDE-th frame."""

    def selection(self) -> "Selection":
        from ..video._reader import Selection, parse_size

        return Selection(parse_size(self.size), self.frames, self.start, self.stride)


@dataclass(frozen=True, kw_only=True)
class Tokenizing(Machine, Frames):
    model: str = "tiny"
    """A bundled name, a folder or a hub id."""
    tokens: int | None = None
    """Keep this many tokens in each pass (a tile of a window), registers included, in place of the gate's choice."""


@dataclass(frozen=True, kw_only=True)
class DataSet(Machine, Frames):
    data: tyro.conf.Positional[str]
    """A folder, a list, a tar shard, or drawn:shapes."""
    size: str | None = "256"
    """N for the centre square, or HxW."""
    frames: int | None = None
    """From each clip. By default 16, or 1 with an image model. With 1, each image is a clip."""
    root: Path | None = None
    """Where a list's relative paths start. By default the list's folder."""
    workers: int = 0
    """Processes that read clips ahead."""

    def clip_set(self, frames: int = 16) -> tuple["ClipSet", "Selection"]:
        """`frames` serves if none were asked for."""
        from dataclasses import replace

        from .._limits import check_range
        from ..data._listing import list_clips

        check_range("workers", self.workers, 0)
        selection = replace(self.selection(), frames=frames if self.frames is None else self.frames)
        return list_clips(self.data, images=selection.frames == 1, root=self.root), selection


def usual_frames(model: "KATok") -> int:
    return 1 if model.config.patch[0] == 1 else 16
