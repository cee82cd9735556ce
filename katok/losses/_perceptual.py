"""Perceptual distances: Video-LPIPS on S3D, and image LPIPS."""

import importlib.util
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from .._base import InputError, require
from .._store import fill, pretrained_weights
from ._frozen import IMAGENET, fastest_precision, frozen, standardized

_S3D_TAPS = (0, 3, 6, 12, 15)
_KINETICS = (0.43216, 0.394666, 0.37645), (0.22803, 0.22145, 0.216989)
_BACKBONES = {  # torchvision's name and weights, and the layers that LPIPS reads
    "alex": ("alexnet", "AlexNet_Weights.IMAGENET1K_V1", (1, 4, 7, 9, 11)),
    "vgg": ("vgg16", "VGG16_Weights.IMAGENET1K_V1", (3, 8, 15, 22, 29)),
}


def _unit_features(layers: nn.Sequential, taps: Sequence[int], x: Tensor) -> Iterator[Tensor]:
    """Gives the activations at each tap, in float32, scaled to unit length across channels."""
    for index, layer in enumerate(layers):
        with fastest_precision(x):
            x = layer(x)
        if index in taps:
            yield x.float() * torch.rsqrt(x.float().square().sum(1, keepdim=True) + 1e-20)


def _squared_differences(
    layers: nn.Sequential, taps: Sequence[int], x: Tensor, target: Tensor
) -> Iterator[Tensor]:
    """Gives (B, C) at each tap, averaged over positions."""
    found = _unit_features(layers, taps, x)
    wanted = _unit_features(layers, taps, target.detach())
    for features, target_features in zip(found, wanted, strict=True):
        yield (features - target_features).square().flatten(2).mean(2)


class VideoLPIPS(nn.Module):
    """The sum, over five depths of S3D, of the mean squared distance between unit-length features."""

    smallest = (5, 32, 32)

    def __init__(self, source: str | None, setting: str) -> None:
        super().__init__()
        how = f"set {setting} to `torchvision`, a hub id, or the path of torchvision's S3D KINETICS400_V1 file"
        weights = pretrained_weights(source, "S3D", how, "S3D_Weights.KINETICS400_V1", "train")
        self.layers = require("torchvision.models.video", "train").s3d().features
        fill(self.layers, weights, "features.", "S3D")
        frozen(self)

    def forward(self, video: Tensor, target: Tensor) -> Tensor:
        """(B, 3, T, H, W) in [-1, 1] -> (B,)."""
        video = standardized(video, *_KINETICS)
        target = standardized(target, *_KINETICS)
        differences = _squared_differences(self.layers, _S3D_TAPS, video, target)
        return torch.stack([difference.sum(1) for difference in differences]).sum(0)


class LPIPS(nn.Module):
    """LPIPS v0.1 (Zhang et al., 2018), averaged over frames. Its linear heads are those that torchmetrics ships."""

    smallest = (1, 32, 32)

    def __init__(
        self, source: str | None, setting: str, backbone: str = "alex", extra: str = "eval"
    ) -> None:
        super().__init__()
        name, tag, self.taps = _BACKBONES[backbone]
        how = f"set {setting} to `torchvision`, a hub id, or the path of torchvision's {name} IMAGENET1K_V1 file"
        weights = pretrained_weights(source, f"LPIPS ({name})", how, tag, extra)
        with torch.device("meta"):  # the classifier is large and unused
            layers = (
                require("torchvision.models", extra).get_model(name).features[: self.taps[-1] + 1]
            )
        self.layers = layers.to_empty(device="cpu")
        fill(self.layers, weights, "features.", name)
        package = importlib.util.find_spec("torchmetrics")
        if package is None or package.origin is None:
            raise InputError(f"torchmetrics is needed for this: pip install 'katok[{extra}]'")
        file = Path(package.origin).parent / f"functional/image/lpips_models/{backbone}.pth"
        heads = torch.load(file, map_location="cpu", weights_only=True)
        self.heads = nn.ParameterList(
            heads[f"lin{tap}.model.1.weight"].flatten() for tap in range(len(self.taps))
        )
        frozen(self)

    def forward(self, video: Tensor, target: Tensor) -> Tensor:
        """(B, 3, T, H, W) in [-1, 1] -> (B,)."""
        differences = _squared_differences(
            self.layers, self.taps, _as_frames(video), _as_frames(target)
        )
        by_tap = [
            (difference * head).sum(1)
            for difference, head in zip(differences, self.heads, strict=True)
        ]
        return torch.stack(by_tap).sum(0).view(len(video), -1).mean(1)


def _as_frames(video: Tensor) -> Tensor:
    """Turns (B, 3, T, H, W) in [-1, 1] into standardised pictures (B * T, 3, H, W)."""
    return standardized(video, *IMAGENET).transpose(1, 2).flatten(0, 1)
