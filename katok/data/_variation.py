"""Changes that make a small set of clips go further. Each takes and gives uint8 (3, T, H, W)."""

import random

import torch
from torch import Tensor


def flat(pixels: Tensor, draw: random.Random) -> Tensor:
    colour = torch.tensor([draw.randint(-64, 319) for _ in range(3)]).clamp(0, 255)  # often saturated
    return colour.byte().view(3, 1, 1, 1).expand_as(pixels)


def turned(pixels: Tensor, draw: random.Random) -> Tensor:
    """By one, two or three right angles; by two if it is not square."""
    return pixels.rot90(draw.randint(1, 3) if pixels.shape[2] == pixels.shape[3] else 2, (2, 3))


def recoloured(pixels: Tensor, draw: random.Random) -> Tensor:
    """With its channels shuffled, and up to three times as saturated."""
    shuffled = pixels[draw.sample(range(3), 3)].float()
    return torch.lerp(shuffled.mean(0), shuffled, draw.uniform(1, 3)).clamp_(0, 255).round_().byte()
