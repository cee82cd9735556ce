"""The losses that need no other network, and PSNR."""

import torch
from torch import Tensor


def l1(reconstruction: Tensor, video: Tensor) -> Tensor:
    return (reconstruction - video).abs().flatten(1).mean(1)


def rms(reconstruction: Tensor, video: Tensor) -> Tensor:
    """Not in the paper. It has L1's scale, and is what PSNR measures."""
    return ((reconstruction - video).square().flatten(1).mean(1) + 1e-8).sqrt()


def sparsity(mask: Tensor, registers: int) -> Tensor:
    """The mean mask of the patch tokens. The paper writes a sum, which at its weight would swamp the rest."""
    return mask[:, registers:].mean(1)


def squared_error(reconstruction: Tensor, video: Tensor) -> Tensor:
    """float64 (B,): the sum over each clip, with the reconstruction clamped."""
    error = reconstruction.float().clamp(-1, 1).sub_(video).square_()
    return error.sum(-1).flatten(1).sum(1, dtype=torch.float64)


def psnr_of(mean_squared_error: Tensor) -> Tensor:
    """10 log10(4 / MSE), at most 100 dB so that a perfect clip leaves a mean finite."""
    return 10 * torch.log10(4 / mean_squared_error.clamp_min(4e-10))


def psnr(reconstruction: Tensor, video: Tensor) -> Tensor:
    """(B, 3, T, H, W) in [-1, 1] -> (B,), each over a whole clip."""
    return psnr_of(squared_error(reconstruction, video) / video[0].numel())
