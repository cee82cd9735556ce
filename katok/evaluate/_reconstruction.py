"""The paper's reconstruction table: PSNR, SSIM, LPIPS, rFVD, rFID, tokens and compression."""

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import InputError
from ..codec import compression
from ..data import Clip
from ..losses import LPIPS
from ..video import psnr, to_float
from ._codecs import Codec, Coded
from ._features import FeatureNetwork, check_frames_for_fvd
from ._metrics import frechet_distance, ssim
from ._sweep import Sweep

METRICS = ("psnr", "ssim", "lpips", "fvd", "fid")
_FEATURE_NETWORKS = {"fvd": "I3D", "fid": "Inception"}


class Score(NamedTuple):
    row: dict[str, Any]
    features: dict[str, tuple[Tensor, Tensor]]  # of the clip and of its reconstruction


class Scorer:
    """Scores clips. A network is loaded, before any work, if its metric is named or its weights are given."""

    def __init__(
        self,
        metrics: Sequence[str],
        sources: dict[str, str | None],
        shape: Sequence[int],
        device: torch.device,
    ) -> None:
        wanted = {name.removeprefix("r") for text in metrics for name in text.lower().split(",")}
        if unknown := wanted - set(METRICS):
            raise InputError(
                f"unknown metric {min(unknown)!r}; the metrics are {', '.join(METRICS)}"
            )
        wanted |= {name for name, source in sources.items() if source}
        if "fvd" in wanted:
            check_frames_for_fvd(shape[0])
        if "lpips" in wanted and min(shape[1:]) < LPIPS.smallest[1]:
            raise InputError(f"LPIPS needs frames of at least {LPIPS.smallest[1]} pixels a side")
        self._lpips = LPIPS(sources["lpips"], "--lpips").to(device) if "lpips" in wanted else None
        self._networks = {}
        for metric, kind in _FEATURE_NETWORKS.items():
            if metric in wanted:
                self._networks[f"r{metric}"] = FeatureNetwork(kind, sources[metric], device)

    @torch.no_grad()
    def score(self, clip: Clip, pixels: Tensor, coded: Coded) -> Score:
        reconstruction = coded.video[None].clamp(-1, 1)
        video = to_float(pixels[None].to(reconstruction.device))
        row = {
            "clip": clip.name,
            "tokens": coded.tokens,
            "max_tokens": coded.max_tokens,
            "channels": coded.channels,
            "compression": compression(pixels[0].numel(), coded.tokens, coded.channels),
            "psnr": float(psnr(reconstruction, video)),
            "ssim": float(ssim(reconstruction, video)),
        }
        if self._lpips:
            row["lpips"] = float(self._lpips(reconstruction, video))
        features = {}
        for name, network in self._networks.items():
            features[name] = (network(pixels), network(coded.video))
        return Score(row, features)


def summarize(scores: Sequence[Score], sweep: Sweep) -> dict[str, Any]:
    """Gives the means over clips. Compression is that of the mean token count, as in the paper."""
    rows = [score.row for score in scores]
    frames, height, width = sweep.shape
    averaged: list[str] = [name for name in ("tokens", "psnr", "ssim", "lpips") if name in rows[0]]
    means = {name: statistics.fmean(row[name] for row in rows) for name in averaged}
    summary: dict[str, Any] = {
        "clips": len(rows),
        "frames": frames,
        "height": height,
        "width": width,
        "resize": sweep.reading.resize,
        "max_tokens": rows[0]["max_tokens"],
        "channels": rows[0]["channels"],
        "compression": compression(frames * height * width, means["tokens"], rows[0]["channels"]),
    }
    summary |= means
    for name in scores[0].features:
        real, reconstructed = zip(*(score.features[name] for score in scores), strict=True)
        summary[name] = frechet_distance(torch.cat(real), torch.cat(reconstructed), name)
    return summary


def score_reconstruction(codec: Codec, sweep: Sweep, scorer: Scorer) -> dict[str, Any]:
    scores, skipped = sweep.run(
        "scoring", lambda clip, pixels: scorer.score(clip, pixels, codec(pixels))
    )
    return summarize(scores, sweep) | {
        "per_clip": [score.row for score in scores],
        "skipped": skipped,
    }
