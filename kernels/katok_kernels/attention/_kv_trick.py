"""The paper's KV-bias trick: a key bias, for attention kernels that take none.

With q <- [q, 1] and k <- [k, bias / scale], the scaled dot product gains exactly the bias.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

BIAS_CHANNELS = 2  # a rounded part and the rest: in bfloat16 one alone is off by up to 0.06
_REMOVED = -60000.0  # stands for -inf, which would make NaN gradients; finite in float16


def fold_bias(
    q: Tensor, k: Tensor, key_bias: Tensor, scale: float, width: int
) -> tuple[Tensor, Tensor]:
    """q (total_q, H, D) and k (total_k, Hk, D), widened to `width` channels that carry key_bias (total_k,)."""
    spare = width - q.shape[-1]
    exact = (key_bias / scale).clamp(_REMOVED, -_REMOVED)
    rounded = exact.to(k.dtype)
    rest = (exact - rounded).detach().to(k.dtype)
    channels = F.pad(torch.stack([rounded, rest], dim=-1), (0, spare - BIAS_CHANNELS))
    wide_k = torch.cat([k, channels[:, None].expand(-1, k.shape[1], -1)], dim=-1)
    return F.pad(q, (0, spare), value=1.0), wide_k
