"""What the tokenizer's passes give."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from einops import repeat
from torch import Tensor


@dataclass(frozen=True)
class Tokens:
    """The kept tokens of a batch of clips.

    Attributes:
        values: (total, Z), packed: a sample's registers first, then its patches in raster order.
        counts: int64 (B,), registers included.
        mask: bool (B, gt, gh, gw), the patches that were kept.
    """

    values: Tensor
    counts: Tensor
    mask: Tensor

    def to(self, device: torch.device | str) -> "Tokens":
        return Tokens(self.values.to(device), self.counts.to(device), self.mask.to(device))


def pixel_mask(mask: Tensor, patch: tuple[int, int, int]) -> Tensor:
    """bool (gt, gh, gw) -> (T, H, W)."""
    return repeat(mask, "t h w -> (t x) (h y) (w z)", x=patch[0], y=patch[1], z=patch[2])


class Posterior(NamedTuple):
    """The encoder's verdict on each of the L = registers + patches rows."""

    logits: Tensor  # (B, L, 2): keep, drop
    mu: Tensor  # (B, L, Z)
    logvar: Tensor  # (B, L, Z)


class TrainingOutput(NamedTuple):
    """What the soft-mask pass gives."""

    reconstruction: Tensor  # (B, 3, T, H, W)
    latents: Tensor  # (B, L, Z), sampled, and not yet multiplied by the mask
    mask: Tensor  # (B, L), in [0, 1]
    kl: Tensor  # (B, L), weighted by the mask
    logits: Tensor  # (B, L, 2)
