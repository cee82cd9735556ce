"""Says where a run trains, and keeps it from falling back to the CPU unasked."""

import os
import subprocess
from pathlib import Path

import torch

from .._base import InputError, Ranks, hint_at_bf16, one_line
from ._config import RunConfig
from ._monitor import say

_DEVICE_FILES = Path("/dev")


def check_device(config: RunConfig, ranks: Ranks) -> None:
    """Refuses the CPU if it was chosen only because the machine's GPU cannot be used."""
    hidden_on_purpose = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if config.device or ranks.device.type != "cpu" or hidden_on_purpose or not _has_gpu():
        return
    cause = "it finds no device"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        cause = one_line(error)[:200]
    raise InputError(
        f"this machine has a GPU that torch {torch.__version__} cannot use ({cause}); "
        "install a torch that fits its driver, or set device=cpu"
    )


def announce_device(config: RunConfig, ranks: Ranks) -> None:
    device = ranks.device
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    say(f"training on {device}{name}, with {ranks.size} rank(s), in {config.precision}")
    if config.precision == "fp32":
        hint_at_bf16(device, torch.float32, "precision=bf16")


def _has_gpu() -> bool:
    """Asks the system, since a torch that is built without CUDA sees no GPU."""
    if any(_DEVICE_FILES.glob("nvidia[0-9]*")):
        return True
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=30, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return listing.stdout.startswith(b"GPU ")
