"""Choosing a device."""

import functools
import os
import sys

import torch

from ._errors import InputError, one_line

_FIRST_WITH_BF16 = (8, 0)  # Ampere


def checked_device(device: torch.device | str | None) -> torch.device:
    """A device that exists; by default CUDA if there is one."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {device} cannot be used: {one_line(error)[:160]}") from error


def has_fast_bf16(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= _FIRST_WITH_BF16


def hint_at_bf16(device: torch.device, dtype: torch.dtype, option: str) -> None:
    """Tells whoever runs a GPU in float32 which `option` is faster. A job says it once, on standard error."""
    if dtype == torch.float32 and os.environ.get("RANK", "0") == "0" and has_fast_bf16(device):
        _hint_once(f"this runs in float32, and on this GPU bf16 is far faster; use {option}")


@functools.cache
def _hint_once(message: str) -> None:
    print(f"katok: hint: {message}", file=sys.stderr)
