"""gFVD, and the paper's analyses of the mask prior."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import InputError, atomic_file, make_folder, random_for, to_plain
from .._store import read_tensors, write_tensors
from ..data import Clip, encode_clips
from ..generator import Sampler, class_numbers, predicted_masks, top_cells
from ._features import FeatureNetwork
from ._metrics import frechet_distance
from ._sweep import Skipped, Sweep

_VERSION = 1
_MASK_FLIPS = 0.01


class RealSet(NamedTuple):
    features: Tensor  # (N, 400)
    masks: Tensor  # bool (N, gt, gh, gw), from the tokenizer
    labels: Tensor  # (N,), as the generator numbers its classes
    skipped: Skipped
    cached: bool


class Generated(NamedTuple):
    features: Tensor
    tokens: float
    evaluations: float
    prior_share: float  # of the time spent sampling latents


class _Cost(NamedTuple):
    """The work of one batch of samples."""

    tokens: int
    evaluations: int  # counted once for each sample
    prior_seconds: float
    seconds: float


def _stamp(clip: Clip) -> tuple:
    path = Path(clip.path)
    if not path.exists():
        return clip.name, clip.label, None
    return clip.name, clip.label, (path.stat().st_size, path.stat().st_mtime_ns)


def _cache_key(sweep: Sweep, i3d: FeatureNetwork, tokenizer_hash: str) -> str:
    """Gives a name that changes with any file's size or date, the frames read and their resize, or either network."""
    stamps = [_stamp(clip) for clip in sweep.clips.clips]
    described = json.dumps(
        [
            _VERSION,
            stamps,
            to_plain(sweep.selection),
            to_plain(sweep.reading),
            i3d.digest,
            tokenizer_hash,
        ]
    )
    return hashlib.sha256(described.encode()).hexdigest()[:24]


def real_set(sweep: Sweep, sampler: Sampler, i3d: FeatureNetwork, cache: Path) -> RealSet:
    """Gives the real clips' features and masks, from the folder `cache` if they are there."""
    classes = _class_numbers(sweep, sampler)
    path = cache / f"real-{_cache_key(sweep, i3d, sampler.tokenizer.fingerprint())}.safetensors"
    cached = not sweep.ranks.any(not path.exists())
    if cached:
        tensors = read_tensors(path)
    else:
        tensors = _measure_real_set(sweep, sampler, i3d)
        if sweep.ranks.first:
            with atomic_file(make_folder(cache) / path.name) as temporary:
                write_tensors(
                    temporary, tensors, {"format": "katok-features", "version": str(_VERSION)}
                )
    return RealSet(
        features=tensors["features"],
        masks=tensors["masks"].view(-1, *sampler.generator.config.grid),
        labels=classes[tensors["labels"]],
        skipped=json.loads(bytes(tensors["skipped"].tolist())),
        cached=cached,
    )


def _measure_real_set(sweep: Sweep, sampler: Sampler, i3d: FeatureNetwork) -> dict[str, Tensor]:
    def visit(clip: Clip, pixels: Tensor) -> tuple[Tensor, Tensor, int]:
        return i3d(pixels), encode_clips(sampler.tokenizer, pixels[None]).mask.flatten(), clip.label

    results, skipped = sweep.run("real clips", visit)
    features, masks, labels = zip(*results, strict=True)
    return {
        "features": torch.cat(features),
        "masks": torch.stack(masks),
        "labels": torch.tensor(labels),
        "skipped": torch.tensor(list(json.dumps(skipped).encode()), dtype=torch.uint8),
    }


def _class_numbers(sweep: Sweep, sampler: Sampler) -> Tensor:
    """Gives the generator's number for each of the data set's labels: by name, or else by order."""
    config = sampler.generator.config
    names = sweep.clips.classes
    if not config.classes:
        return torch.zeros(len(names) + 1, dtype=torch.int64)
    if not sweep.clips.labelled:
        raise InputError(
            f"{sweep.clips.name} has clips with no class, and the generator is conditional"
        )
    return class_numbers(config, names if config.class_names else range(len(names)))


def generate(
    sampler: Sampler,
    i3d: FeatureNetwork,
    labels: Tensor,
    tokens: Tensor | None,
    masks: Tensor | None = None,
) -> Generated:
    """Samples a video for each label, and gives their features in order, with their mean costs."""
    mine = []
    for numbers, samples in sampler.batches(labels, tokens, masks):
        features = torch.cat([i3d(video) for video in sampler.decode(samples)])
        cost = _Cost(
            tokens=int(samples.counts.sum()),
            evaluations=samples.evaluations * len(numbers),
            prior_seconds=samples.prior_seconds,
            seconds=samples.seconds,
        )
        mine.append((features, cost))
    batches = sampler.ranks.interleave(mine)
    costs = [cost for _, cost in batches]
    return Generated(
        features=torch.cat([features for features, _ in batches]),
        tokens=sum(cost.tokens for cost in costs) / len(labels),
        evaluations=sum(cost.evaluations for cost in costs) / len(labels),
        prior_share=sum(cost.prior_seconds for cost in costs) / sum(cost.seconds for cost in costs),
    )


def chosen(real: RealSet, samples: int, seed: int) -> Tensor:
    """Picks the real clips whose labels and token counts the samples take: each in turn, in a seeded order."""
    order = torch.randperm(len(real.labels), generator=random_for(seed, "real clips"))
    return order[torch.arange(samples) % len(order)]


def budgets(sampler: Sampler, masks: Tensor) -> Tensor:
    config = sampler.generator.config
    return (masks.flatten(1).sum(1) + config.registers).clamp(
        config.registers + 1, config.max_tokens
    )


def flipped(masks: Tensor, share: float, random: torch.Generator) -> Tensor:
    """Flips each cell with this chance. A mask left empty gets one cell, as a budget must exceed the registers."""
    cells = masks.flatten(1) ^ (torch.rand(masks.flatten(1).shape, generator=random) < share)
    cells[:, 0] |= ~cells.any(1)
    return cells.view(masks.shape)


def gfvd(
    sampler: Sampler, i3d: FeatureNetwork, real: RealSet, samples: int, tokens: int | None
) -> dict[str, Any]:
    picks = chosen(real, samples, sampler.seed)
    counts = (
        budgets(sampler, real.masks[picks]) if tokens is None else torch.full((samples,), tokens)
    )
    made = generate(sampler, i3d, real.labels[picks], counts)
    result = {
        "gfvd": frechet_distance(real.features, made.features, "gFVD"),
        "tokens": made.tokens,
        "evaluations": made.evaluations,
    }
    if sampler.generator.prior is not None:
        result["prior_time_share"] = made.prior_share
    return result


def gfvd_with_flips(
    sampler: Sampler, i3d: FeatureNetwork, real: RealSet, samples: int, shares: Sequence[float]
) -> list[dict[str, Any]]:
    """Scores content that is generated on true masks with some cells flipped."""
    picks = chosen(real, samples, sampler.seed)
    rows = []
    for share in shares:
        masks = flipped(real.masks[picks], share, random_for(sampler.seed, "flips"))
        made = generate(sampler, i3d, real.labels[picks], None, masks)
        rows.append(
            {"flipped": share, "gfvd": frechet_distance(real.features, made.features, "gFVD")}
        )
    return rows


def mask_fvd(
    sampler: Sampler, i3d: FeatureNetwork, real: RealSet, most: int
) -> list[dict[str, Any]]:
    """Scores masks as videos, on two disjoint sets of up to `most` real clips each.

    One set keeps its true masks, and the other's are varied.
    """
    ranks = sampler.ranks
    clips = min(most, len(real.labels) // 2)
    if not clips:
        raise InputError("the masks' FVD needs at least 2 real clips")
    fixed, varied = chosen(real, 2 * clips, sampler.seed).chunk(2)
    true = real.masks[varied]

    predicted = list(predicted_masks(sampler, real.labels[varied], budgets(sampler, true)))
    random = random_for(sampler.seed, "masks")
    scattered = top_cells(
        torch.rand(true.flatten(1).shape, generator=random), true.flatten(1).sum(1)
    )
    sources = {
        "true": true,
        "predicted": torch.cat(ranks.interleave(predicted)),
        f"{_MASK_FLIPS:.0%} flipped": flipped(true, _MASK_FLIPS, random),
        "random": scattered.view(true.shape),
    }

    def features(masks: Tensor) -> Tensor:
        share = [i3d(sampler.mask_video(mask)) for mask in masks[ranks.rank :: ranks.size]]
        return torch.cat([real.features[:0], *ranks.interleave(share)])

    reference = features(real.masks[fixed])
    rows = []
    for name, masks in sources.items():
        distance = frechet_distance(reference, features(masks), "the masks' FVD")
        rows.append({"masks": name, "clips": clips, "fvd": distance})
    return rows
