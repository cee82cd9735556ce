"""katok eval generation"""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base import InputError, check_range
from ._eval_options import Resizing
from ._options import Generating, OptionalOutput
from ._results import report

if TYPE_CHECKING:
    from ..evaluate import FeatureNetwork, RealSet
    from ..generator import Sampler


@dataclass(frozen=True, kw_only=True)
class Arguments(Generating, Resizing):
    """Scores a generator against a real data set. Samples take the real clips' classes and token counts."""

    size: str | None = None
    """By default, as with --frames, what the generator makes."""
    start: int | None = None  # type: ignore[assignment]
    """The first frame of every real clip. By default each starts at random, as --seed decides."""
    i3d: str | None = None
    """StyleGAN-V's i3d_torchscript.pt: a path, or a hub id as REPO:FILE or REPO@REVISION:FILE."""
    samples: int = 5000
    """How many videos to generate. With 0, --mask-fvd runs alone."""
    tokens: int | None = None
    """One budget for all samples."""
    mask_fvd: bool = False
    """Also the FVD of predicted, flipped and random masks against true ones."""
    mask_clips: int = 2048
    """How many clips --mask-fvd takes on each side, if there are enough."""
    flips: tuple[float, ...] = ()
    """Also gFVD on true masks with these shares of their cells flipped; the paper has 0 0.01 0.02 0.05 0.1."""
    checkpoints: Path | None = None
    """Also gFVD against training time, for each checkpoint of this run. With -o, a plot goes beside the JSON."""
    feature_cache: Path | None = None
    """Where the real set's features are kept. By default katok in the user's cache folder."""
    output: OptionalOutput = None
    """Write the result to this JSON file too."""


def _over_checkpoints(
    args: Arguments, sampler: "Sampler", i3d: "FeatureNetwork", real: "RealSet"
) -> list[dict[str, Any]]:
    from ..evaluate import gfvd
    from ..train import generators

    rows = []
    for record, generator in generators(
        Path(args.checkpoints or ""), **args.placement(sampler.ranks.device)
    ):
        score = gfvd(replace(sampler, generator=generator), i3d, real, args.samples, args.tokens)[
            "gfvd"
        ]
        rows.append({"step": record.step, "seconds": record.seconds, "gfvd": score})
    return rows


def _check(args: Arguments) -> None:
    """Refuses what would otherwise fail only after the sampling."""
    from .._base import require
    from ..train import checkpoints_of

    masks_alone = args.mask_fvd and not args.flips and not args.checkpoints
    check_range("samples", args.samples, 0 if masks_alone else 1)
    check_range("mask_clips", args.mask_clips, 2)
    for share in args.flips:
        check_range("flips", share, 0, 1)
    args.check_output(args.output)
    if args.checkpoints:
        checkpoints_of(args.checkpoints)
        if args.output:
            require("matplotlib", "eval")


def _real_set(args: Arguments, sampler: "Sampler", i3d: "FeatureNetwork") -> "RealSet":
    """Reads the real clips at the size that the generator makes."""
    from ..evaluate import Reading, check_frames_for_fvd, real_set

    axes = zip(sampler.generator.config.grid, sampler.tokenizer.config.patch, strict=True)
    frames, height, width = (cells * step for cells, step in axes)
    check_frames_for_fvd(frames)
    settled = replace(args, size=args.size or f"{height}x{width}", start=args.start or 0)
    sweep = settled.sweep(sampler.ranks, frames)
    if args.start is None:  # a clip's first frames are the very ones that a latent cache holds
        sweep = replace(sweep, reading=Reading(args.resize, start_seed=args.seed))
    if sweep.shape != (frames, height, width):
        raise InputError(
            f"the generator makes {frames} frames of {height}x{width}, so real clips must be read so"
        )
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return real_set(sweep, sampler, i3d, args.feature_cache or user_cache / "katok")


def run(args: Arguments) -> None:
    from .._base import atomic_file, join
    from ..evaluate import FeatureNetwork, gfvd, gfvd_with_flips, mask_fvd, plot_training_time

    _check(args)
    with join(args.device) as ranks:
        i3d = FeatureNetwork("I3D", args.i3d, ranks.device)
        sampler = args.sampler(ranks)
        variant = sampler.generator.config.variant
        if (args.flips and variant != "cascaded") or (args.mask_fvd and variant == "naive"):
            raise InputError(
                f"--flips needs a cascaded generator, and --mask-fvd one with positions; this is {variant}"
            )

        real = _real_set(args, sampler, i3d)
        result: dict[str, Any] = {
            "clips": len(real.labels),
            "resize": args.resize,
            "real_start": "random" if args.start is None else args.start,
            "seed": args.seed,
            "real_features_cached": real.cached,
            "samples": args.samples,
        }
        if args.samples:
            result |= gfvd(sampler, i3d, real, args.samples, args.tokens)
        tables = {
            "mask_fvd": mask_fvd(sampler, i3d, real, args.mask_clips) if args.mask_fvd else [],
            "flips": gfvd_with_flips(sampler, i3d, real, args.samples, args.flips),
            "checkpoints": _over_checkpoints(args, sampler, i3d, real) if args.checkpoints else [],
            "skipped": real.skipped,
        }
        if ranks.first:
            report(result | tables, args.json, args.output, tuple(tables))
            if args.output and tables["checkpoints"]:
                with atomic_file(
                    args.output.with_name(f"{args.output.stem}_training_time.png")
                ) as temporary:
                    temporary.write_bytes(plot_training_time(tables["checkpoints"]))
