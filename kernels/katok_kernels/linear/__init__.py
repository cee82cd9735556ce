"""Linear layers on a CPU, and the steps that are fused with them. Only katok uses these."""

from .._chip import lacks_arithmetic
from .._native import output
from ._fused import HeadNorm, Normed, PerSample, fused_linear, is_untraced, norm_of, takes
from ._mlp import fused_mlp, mlp
from ._op import linear

__all__ = [
    "HeadNorm",
    "Normed",
    "PerSample",
    "fused_linear",
    "fused_mlp",
    "is_untraced",
    "lacks_arithmetic",
    "linear",
    "mlp",
    "norm_of",
    "output",
    "takes",
]
