"""The measurements behind the report: what a tokenizer keeps, and what that buys."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import Rows, random_for
from ..codec import compression, encode_windows, plan
from ..data import Clip
from ..tokenizer import KATok, TokenizerConfig, Triple
from ..video import above, masked, psnr, strip, to_float, to_pixels
from ._codecs import round_trip
from ._entropy import entropies
from ._reconstruction import Score, Scorer, summarize
from ._sweep import Sweep

TABLES = ("models", "sparsity", "clips", "correlations", "budgets", "scaling", "skipped")
_BUDGET_SHARES = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0)
_ENTROPIES = ("spatial_entropy", "temporal_entropy", "joint_entropy")
_PICTURED = 3


class Example(NamedTuple):
    row: dict[str, Any]
    picture: Tensor  # uint8 (3, 1, H, W): input, mask and reconstruction


@dataclass
class Analysis:
    """The tables and pictures of a report. Each table also becomes a CSV file."""

    data: str
    tables: dict[str, Rows] = field(default_factory=dict)
    best: list[Example] = field(default_factory=list)
    worst: list[Example] = field(default_factory=list)


class _Visit(NamedTuple):
    """All that is measured on one clip."""

    clip: Clip
    scores: list[Score]  # one for each model
    budgets: Rows
    scaling: Rows


def analyze(
    models: dict[str, KATok], sweep: Sweep, scorer: Scorer, budget: int | None, curve_clips: int
) -> Analysis:
    """Measures the models on a data set. The table of models has them all; everything else is of the first."""
    model = next(iter(models.values()))
    clips = sweep.clips.clips
    spacing = max(1, len(clips) // max(1, curve_clips))
    in_curves = set(clips[::spacing][:curve_clips])

    def visit(clip: Clip, pixels: Tensor) -> _Visit:
        scores = [
            scorer.score(clip, pixels, round_trip(each, pixels, budget)) for each in models.values()
        ]
        scores[0].row.update(entropies(to_pixels(pixels)))
        if clip not in in_curves:
            return _Visit(clip, scores, [], [])
        return _Visit(clip, scores, budget_curve(model, clip, pixels), scaling(model, clip, sweep))

    visits, skipped = sweep.run("analysing", visit)
    analysis = Analysis(
        sweep.clips.name, _tables(models, visits, sweep) | {"skipped": list(skipped)}
    )

    if sweep.ranks.first:
        ranked = sorted(visits, key=lambda visit: -visit.scores[0].row["psnr"])
        shown = min(_PICTURED, math.ceil(len(ranked) / 2))
        worst_first = ranked[shown:][::-1]
        analysis.best = _examples(model, ranked[:shown], sweep, budget)
        analysis.worst = _examples(model, worst_first[:shown], sweep, budget)
    return analysis


def _tables(models: dict[str, KATok], visits: list[_Visit], sweep: Sweep) -> dict[str, Rows]:
    summaries = []
    for number, name in enumerate(models):
        scores = [visit.scores[number] for visit in visits]
        summaries.append({"model": name} | summarize(scores, sweep))

    channels = next(iter(models.values())).config.latent_channels
    shapes = _means(
        [row for visit in visits for row in visit.scaling], ("frames", "height", "width", "passes")
    )
    for row in shapes:
        row["compression"] = compression(
            row["frames"] * row["height"] * row["width"], row["tokens"], channels
        )

    clips = [visit.scores[0].row for visit in visits]
    return {
        "models": summaries,
        "clips": clips,
        "correlations": [
            {"measure": kind, "pearson_r": pearson(clips, kind, "tokens")} for kind in _ENTROPIES
        ],
        "budgets": _means([row for visit in visits for row in visit.budgets], ("tokens",)),
        "scaling": shapes,
    }


def pearson(rows: Rows, x: str, y: str) -> float | None:
    """Gives the correlation of two columns, or None where it is undefined: for one clip, or a constant."""
    try:
        return statistics.correlation([row[x] for row in rows], [row[y] for row in rows])
    except statistics.StatisticsError:
        return None


def _means(rows: Rows, keys: Sequence[str]) -> Rows:
    """Averages the rows that agree on `keys`."""
    groups: dict[tuple, Rows] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    means = []
    for _, group in sorted(groups.items()):
        averaged = {
            name: statistics.fmean(row[name] for row in group)
            for name in group[0]
            if name not in keys
        }
        means.append(group[0] | averaged | {"clips": len(group)})
    return means


def _first_pass(config: TokenizerConfig, pixels: Tensor) -> Tensor:
    """Cuts from the start of a clip (3, T, H, W) as much as one pass takes without padding."""
    shape = pixels.shape[1:]
    fitting = [
        limit
        for limit in config.passes
        if all(size <= most for size, most in zip(shape, limit, strict=True))
    ]
    limit = fitting[0] if fitting else config.passes[0]
    axes = zip(shape, limit, config.patch, strict=True)
    frames, height, width = (min(size, most) // step * step for size, most, step in axes)
    return pixels[:, :frames, :height, :width]


def budget_curve(model: KATok, clip: Clip, pixels: Tensor) -> Rows:
    """Gives the PSNR with the gate's likeliest tokens, and with a random mask of as many, on the clip's first pass."""
    config = model.config
    pixels = _first_pass(config, pixels)
    if not pixels.numel():
        return []
    video = to_float(pixels[None].to(model.device))
    cells = math.prod(config.grid(pixels.shape[1:]))
    random_rank = torch.randperm(cells, generator=random_for("random mask", clip.name))

    rows = []
    for kept in sorted({max(1, round(share * cells)) for share in _BUDGET_SHARES}):
        count = config.registers + kept
        gated, tokens = model.reconstruct(video, budget=max(config.forced, count))
        scattered = model.decode(
            model.encode(video, keep=(random_rank < kept).view(tokens.mask.shape))
        )
        rows.append(
            {
                "tokens": count,
                "psnr": float(psnr(gated, video)),
                "random_psnr": float(psnr(scattered, video)),
            }
        )
    return rows


def scaling(model: KATok, clip: Clip, sweep: Sweep) -> Rows:
    """Counts the tokens at other sizes and lengths. A clip too short for a shape is left out of that shape.

    Where a shape takes several passes they do not overlap, since that would count some pixels twice.
    """
    abutting = replace(model.config, overlap=(0, 0, 0))
    rows = []
    for frames, height, width in usual_shapes(sweep.shape):
        pixels = sweep.read(clip, (frames, height, width))
        if pixels is None:
            continue
        layout = plan(abutting, frames, height, width)
        windows = list(encode_windows(model, layout, pixels.unbind(1)))
        rows.append(
            {
                "frames": frames,
                "height": height,
                "width": width,
                "passes": sum(len(window.tiles) for window in windows),
                "tokens": sum(window.token_count for window in windows),
            }
        )
    return rows


def usual_shapes(shape: Triple) -> list[Triple]:
    """Gives the shape at half and twice the size, and at two and four times the length."""
    frames, height, width = shape
    shapes = [
        (frames, max(1, height // 2), max(1, width // 2)),
        shape,
        (frames, 2 * height, 2 * width),
    ]
    if frames > 1:
        shapes += [(2 * frames, height, width), (4 * frames, height, width)]
    return shapes


def _examples(
    model: KATok, visits: list[_Visit], sweep: Sweep, budget: int | None
) -> list[Example]:
    examples = []
    for visit in visits:
        clip = sweep.read(visit.clip, sweep.shape)
        if clip is None:
            continue
        coded = round_trip(model, clip, budget, with_mask=True)
        assert coded.kept is not None
        pixels = to_pixels(clip)
        reconstruction = to_pixels(coded.video).cpu()
        picture = above(strip(pixels), strip(masked(pixels, coded.kept)), strip(reconstruction))
        examples.append(Example(visit.scores[0].row, picture))
    return examples
