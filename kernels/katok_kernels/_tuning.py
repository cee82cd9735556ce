"""Which of a Triton kernel's configurations a launch may use, and the autotuner that chooses among them."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import torch
import triton

Configs = tuple[triton.Config, ...]  # the default first
Offer = Callable[[int], Configs]  # for a chip; the same objects at every call

# A chip is an NVIDIA compute capability, or AMD.
AMD = 0
HOPPER = 90
BLACKWELL = 100

_tuners: dict[tuple, Any] = {}


@functools.cache
def capability(device: int) -> int:
    """The chip of this device, which is the current one. PyTorch would give AMD's gfx90a as 9.0, like Hopper."""
    target = triton.runtime.driver.active.get_current_target()
    return target.arch if target.backend == "cuda" else AMD


def offered(offer: Offer, device: int) -> Configs:
    """The configurations to choose from. Timing is not repeatable, so deterministic mode gets the default alone."""
    configs = offer(capability(device))
    return configs[:1] if torch.are_deterministic_algorithms_enabled() else configs


def _timeable(configs: list[triton.Config], *_: Any, **__: Any) -> list[triton.Config]:
    """Timing waits on the device, which would spoil the capture of a CUDA graph."""
    capturing = torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
    return configs[:1] if capturing else configs


def autotuned(kernel: Any, configs: Configs) -> Any:
    """Each offer has a tuner of its own, even if it equals another. That tunes once for each set of dtypes."""
    key = (kernel, *map(id, configs))  # the tuner keeps them alive
    if key not in _tuners:
        pruning = {"early_config_prune": _timeable}
        _tuners[key] = triton.autotune(list(configs), key=[], prune_configs_by=pruning)(kernel)
    return _tuners[key]


@functools.cache
def with_scratch_memory(launch: Callable[..., None]) -> Callable[..., None]:
    """`launch`, for a kernel that makes TMA descriptors, which it keeps in memory that Triton asks the caller for.

    The allocator is set in a copy of the context, so that the user's own stays as it is.
    """

    def run(kernel: Any, grid: Any, first: torch.Tensor, *arguments: Any, **constants: Any) -> None:
        context = contextvars.copy_context()
        context.run(triton.set_allocator, lambda size, *_: first.new_empty(size, dtype=torch.int8))
        context.run(launch, kernel, grid, first, *arguments, **constants)

    return run
