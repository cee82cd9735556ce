"""Which of a Triton kernel's configurations a launch may use, and the autotuner that chooses among them."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import triton

Configs = tuple[triton.Config, ...]  # the default first
Offer = Callable[[int], Configs]  # for a compute capability; the same objects at every call

HOPPER = 90


@functools.cache
def capability(device: int) -> int:
    major, minor = torch.cuda.get_device_capability(device)
    return 10 * major + minor


def offered(offer: Offer, device: int) -> Configs:
    """The configurations to choose from. Timing is not repeatable, so deterministic mode gets the default alone."""
    configs = offer(capability(device))
    return configs[:1] if torch.are_deterministic_algorithms_enabled() else configs


@functools.cache
def autotuned(kernel: Any, configs: Configs) -> Any:
    """Keyed on the head width and, by Triton itself, the dtypes: a new length tunes nothing."""
    return triton.autotune(list(configs), key=["HEAD_DIM"])(kernel)
