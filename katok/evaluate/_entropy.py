"""The paper's measures of a clip's complexity: Shannon entropies of edge strength and of change."""

import torch
import torch.nn.functional as F
from torch import Tensor

_LEVELS = 256


def _entropy(values: Tensor) -> float:
    shares = torch.bincount(values.flatten()).double() / max(1, values.numel())
    return float(torch.special.entr(shares).sum() / torch.tensor(2.0, dtype=torch.float64).log())


def entropies(pixels: Tensor) -> dict[str, float]:
    """In bits, for uint8 (3, T, H, W): of the luma's Sobel magnitude, of its change between frames, and of the pair.

    Both are rounded to whole grey levels; the magnitude is scaled so that a full step edge is 255.
    """
    luma = torch.einsum("c,cthw->thw", torch.tensor([0.299, 0.587, 0.114]), pixels.float())
    sobel = torch.outer(torch.tensor([1.0, 2.0, 1.0]), torch.tensor([-1.0, 0.0, 1.0])) / 4
    slopes = F.conv2d(F.pad(luma[:, None], (1, 1, 1, 1), mode="replicate"), torch.stack([sobel, sobel.T])[:, None])
    edges, change = (
        x.round().long().clamp_max(_LEVELS - 1) for x in (torch.hypot(*slopes.unbind(1)), luma.diff(dim=0).abs())
    )
    return {
        "spatial_entropy": _entropy(edges),
        "temporal_entropy": _entropy(change),
        "joint_entropy": _entropy(edges[1:] * _LEVELS + change),
    }
