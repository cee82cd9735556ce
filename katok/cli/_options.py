"""Options that several commands share."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import tyro

from .._base import InputError, check_range

if TYPE_CHECKING:
    from .._base import Ranks
    from ..data import ClipSet
    from ..evaluate import Scorer, Sweep
    from ..generator import Sampler
    from ..tokenizer import KATok
    from ..video import Selection

Output = Annotated[Path, tyro.conf.arg(aliases=["-o"])]
OptionalOutput = Annotated[Path | None, tyro.conf.arg(aliases=["-o"])]
Bits = Literal[32, 16, 8]
Dtype = Literal["float32", "bfloat16", "float16", "fp32", "bf16", "fp16"]

USUAL_FRAMES = 16


@dataclass(frozen=True, kw_only=True)
class Machine:
    device: str | None = None
    """cpu, cuda or cuda:N; by default CUDA where there is one."""
    dtype: Dtype = "float32"
    """The precision of the transformer blocks."""
    backend: str | None = None
    """cpu, triton, reference, cuda, torch, flash_attn or xformers; by default the fastest that applies."""
    json: bool = False
    """Print the result as one JSON object."""

    def placement(self, device: Any = None) -> dict[str, Any]:
        """Gives the keyword arguments that say where and how a model runs."""
        from .._base import as_dtype, checked_device, hint_at_bf16

        device = checked_device(device or self.device)
        dtype = as_dtype(self.dtype)
        hint_at_bf16(device, dtype, "--dtype bf16")
        return {"device": device, "dtype": dtype, "backend": self.backend}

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
        from ..video import select

        return select(self.size, self.frames, self.start, self.stride)


@dataclass(frozen=True, kw_only=True)
class Tokenizing(Machine, Frames):
    model: str = "tiny"
    """A bundled name, a folder or a hub id."""
    tokens: int | None = None
    """Keep this many tokens in each pass (a tile of a window), registers included, in place of the gate's choice."""


@dataclass(frozen=True, kw_only=True)
class Listing:
    root: Path | None = None
    """Where a list's relative paths start. By default the list's folder."""
    path_column: str | None = None
    """A list's column of paths, by name or by number from 1. By default it is worked out."""
    label_column: str | None = None
    """A list's column of labels, likewise, or `none` to read no labels."""

    def clips_at(
        self, data: str, *, images: bool, quiet: bool = False, ranks: "Ranks | None" = None
    ) -> "ClipSet":
        from ..data import list_clips

        return list_clips(
            data,
            images=images,
            root=self.root,
            path_column=self.path_column,
            label_column=self.label_column,
            quiet=quiet,
            ranks=ranks,
        )


@dataclass(frozen=True, kw_only=True)
class DataSet(Listing, Machine, Frames):
    data: tyro.conf.Positional[str]
    """A folder, a list, a tar shard, or drawn:shapes."""
    size: str | None = "256"
    """N for the centre square, or HxW."""
    frames: int | None = None
    """From each clip. By default 16, or 1 with an image model. With 1, each image is a clip."""
    workers: int = 0
    """Processes that read clips ahead."""

    def sweep(self, ranks: "Ranks", frames: int) -> "Sweep":
        """Lists the data set. `frames` serves if none were asked for."""
        from ..evaluate import Sweep

        check_range("workers", self.workers, 0)
        selection = replace(self.selection(), frames=frames if self.frames is None else self.frames)
        clips = self.clips_at(self.data, images=selection.frames == 1, ranks=ranks)
        return Sweep(clips, selection, ranks, self.workers)

    def check_output(self, path: Path | None) -> None:
        """Refuses an output that cannot be written, before the work and not after it."""
        from .._base import check_writable

        if path is not None:
            if path.exists() and Path(self.data).exists() and path.samefile(self.data):
                raise InputError(f"the output {path} is the input; choose another name")
            check_writable(path)


@dataclass(frozen=True, kw_only=True)
class Scoring(DataSet):
    tokens: int | None = None
    """Keep this many tokens in each pass, in place of the gate's choice."""
    metrics: tuple[str, ...] = ()
    """Any of lpips, fvd and fid, beside psnr and ssim. Giving a metric's weights also turns it on."""
    lpips: str | None = None
    """`torchvision`, or the path or hub id of torchvision's AlexNet weights."""
    i3d: str | None = None
    """For rFVD, StyleGAN-V's i3d_torchscript.pt: a path, or a hub id as REPO:FILE."""
    inception: str | None = None
    """For rFID, StyleGAN2-ADA's inception-2015-12-05.pt, likewise."""

    def scorer(self, sweep: "Sweep") -> "Scorer":
        from ..evaluate import Scorer

        sources = {"lpips": self.lpips, "fvd": self.i3d, "fid": self.inception}
        return Scorer(self.metrics, sources, sweep.shape, sweep.ranks.device)


@dataclass(frozen=True, kw_only=True)
class Generating(Machine):
    generator: str = "tiny-generator"
    """A bundled name, a folder or a hub id."""
    model: Annotated[str | None, tyro.conf.arg(aliases=["--tokenizer"])] = None
    """The tokenizer. By default the one that the generator names."""
    solver: Literal["dopri5", "euler", "heun"] = "dopri5"
    """The ODE solver. dopri5 chooses its own steps."""
    steps: int = 50
    """How many steps euler and heun take."""
    cfg_scale: float | None = None
    """Guidance; 1 for none. By default the generator's own."""
    seed: int = 0
    """Seeds all the noise."""
    batch: int = 16
    """Samples a pass. With the seed, it fixes the videos, on any number of ranks."""

    def sampler(self, ranks: "Ranks") -> "Sampler":
        from .._store import local_model
        from ..generator import Sampler, load_generator

        generator = load_generator(self._generator_name(), **self.placement(ranks.device))
        trained_with = generator.config.tokenizer
        name = self.model or local_model(trained_with)
        if not name:
            named = f", {trained_with}," if trained_with else ""
            raise InputError(f"say where the tokenizer of {self.generator}{named} is, with --model")
        options = {"solver": self.solver, "num_steps": self.steps, "cfg_scale": self.cfg_scale}
        return Sampler(
            generator,
            self.load_tokenizer(name, ranks.device),
            ranks,
            options,
            self.seed,
            self.batch,
        )

    def _generator_name(self) -> str:
        """A bundled generator that is named without a version takes the one that fits the tokenizer."""
        from .._store import CONFIG_FILE, bundled_versions, config_values, locate

        versions = bundled_versions(self.generator)
        if self.generator not in versions:
            for version in versions:
                if (
                    config_values(locate(version).folder / CONFIG_FILE).get("tokenizer")
                    == self.model
                ):
                    return version
        return self.generator


def usual_frames(model: "KATok") -> int:
    return 1 if model.config.patch[0] == 1 else USUAL_FRAMES
