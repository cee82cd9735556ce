"""The specification of gumbel_gate."""

import torch
from torch import Tensor

from .._precision import widen
from ._problem import Problem

MASK_EPSILON = 1e-10


def gumbel_gate(p: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    keep, drop = (widen(p.logits) + p.gumbel).unbind(-1)
    mask = torch.sigmoid((keep - drop) / p.tau)  # the first entry of the two-way Gumbel-softmax
    mask = mask.masked_fill(mask <= p.floor, 0)
    mask = mask.masked_fill(torch.arange(mask.shape[1], device=mask.device) < p.registers, 1)
    mu, logvar = widen(p.mu), widen(p.logvar)
    latents = mu + torch.exp(logvar / 2) * p.noise
    if p.scale_latents:
        latents = latents * mask[..., None]
    kl = mask * (mu.square() + logvar.exp() - 1 - logvar).sum(-1) / 2
    return latents.to(p.mu.dtype), mask, torch.log(mask + MASK_EPSILON), kl
