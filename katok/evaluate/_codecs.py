"""What scoring asks of a model, and how a KATok meets that."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..codec import decode_windows, encode_windows, kept_pixels, plan
from ..tokenizer import KATok


class Coded(NamedTuple):
    video: Tensor  # float (3, T, H, W), not clamped
    tokens: int
    max_tokens: int
    channels: int
    kept: Tensor | None = None  # bool (T, H, W)


class Codec(Protocol):
    def __call__(self, pixels: Tensor) -> Coded:
        """pixels: (3, T, H, W), uint8 or float in [-1, 1], of any size."""
        ...


def round_trip(
    model: KATok, pixels: Tensor, budget: int | None = None, *, with_mask: bool = False
) -> Coded:
    """Encodes and decodes a clip (3, T, H, W) just as `katok reconstruct` does."""
    config = model.config
    layout = plan(config, *pixels.shape[1:])
    windows = list(encode_windows(model, layout, pixels.unbind(1), budget))
    decoded = list(decode_windows(model, layout, windows))
    return Coded(
        video=torch.cat([part.video for part in decoded], dim=1),
        tokens=sum(window.token_count for window in windows),
        max_tokens=sum(window.max_tokens(config.registers) for window in windows),
        channels=config.latent_channels,
        kept=torch.cat([kept_pixels(config, layout, part) for part in decoded])
        if with_mask
        else None,
    )
