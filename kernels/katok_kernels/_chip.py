"""What half-precision arithmetic this processor has."""

import torch

from ._library import constant_when_compiled

# The instructions that multiply each dtype, on x86 and then on ARM, by PyTorch's names for them.
_ARITHMETIC = {
    torch.bfloat16: ("avx512_bf16", "amx_bf16", "bf16"),
    torch.float16: ("avx512_fp16", "amx_fp16", "fp16_arith"),
}


def has(feature: str) -> bool:
    """Whether the processor has a feature, such as "avx512_bf16" or "amx_bf16"."""
    return bool(torch.cpu.get_capabilities().get(feature))


@constant_when_compiled
def lacks_arithmetic(dtype: torch.dtype) -> bool:
    """Whether this is a half-precision dtype that the processor can multiply only by widening it."""
    return dtype in _ARITHMETIC and not any(map(has, _ARITHMETIC[dtype]))
