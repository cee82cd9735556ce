"""The adaptive token selector: the posterior, and the decision to keep or drop each token."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._base import InputError, as_tensor
from .._nn import Float32Linear, Ops, Packing
from ._config import TokenizerConfig, Triple
from ._outputs import Posterior

_MASK_EPSILON = 1e-10


class Gate(nn.Module):
    def __init__(self, config: TokenizerConfig) -> None:
        super().__init__()
        self.logits = Float32Linear(config.width, 2)
        self.mu = Float32Linear(config.width, config.latent_channels)
        self.logvar = Float32Linear(config.width, config.latent_channels)

    def forward(self, encoded: Tensor, grid: Triple | None = None) -> Posterior:
        """Judges each row of encoded (B, L, D) alone, so it has no use for the grid."""
        return Posterior(self.logits(encoded), self.mu(encoded), self.logvar(encoded))


def likeliest(logits: Tensor, budget: Any, config: TokenizerConfig) -> Tensor:
    """Marks, as bool (B, L), the registers and then the rows likeliest to be kept: `budget` in all, at most."""
    budgets = as_tensor("budget", budget)
    if budgets.is_floating_point() or budgets.shape not in ((), logits.shape[:1]):
        raise InputError(
            f"budget must be a whole number, or one for each of the {len(logits)} clips"
        )
    budgets = budgets.long()
    forced = max(config.forced, config.registers)
    if (budgets < forced).any():
        raise InputError(
            f"the token budget counts the {forced} registers, so it cannot be {int(budgets.min())}"
        )
    margin = logits[..., 0] - logits[..., 1]
    margin[:, :forced] = torch.inf
    rank = margin.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    return rank < budgets.to(logits.device, non_blocking=budgets.is_cpu).view(-1, 1)


def with_kept_registers(keep: Tensor, registers: int) -> Tensor:
    """bool (B, gt, gh, gw) -> (B, R + N)."""
    return F.pad(keep.flatten(1), (registers, 0), value=True)


def soft_attention_mask(mask: Tensor) -> Tensor:
    """Gives the bias that a soft mask adds to every score of its key."""
    return torch.log(mask + _MASK_EPSILON)


def pack_soft(latents: Tensor, mask: Tensor, ops: Ops) -> tuple[Tensor, Packing]:
    """Packs latents (B, L, Z), leaving out the rows whose mask (B, L) is zero."""
    values, index, cu_seqlens = ops.compact(latents, mask > 0)
    return values, Packing.of_compacted(index, cu_seqlens, mask.shape[1])
