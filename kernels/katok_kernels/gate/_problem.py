"""One call of the gate, as every back end receives it."""

from typing import NamedTuple

from torch import Tensor


class Problem(NamedTuple):
    logits: Tensor  # (B, N, 2)
    gumbel: Tensor  # (B, N, 2)
    mu: Tensor  # (B, N, Z)
    logvar: Tensor  # (B, N, Z)
    noise: Tensor  # (B, N, Z)
    tau: float
    floor: float
    registers: int
    scale_latents: bool
