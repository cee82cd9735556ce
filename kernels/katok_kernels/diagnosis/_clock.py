"""Timing work on a device."""

import time
from collections.abc import Callable
from typing import Any

import torch


def seconds_a_call(run: Callable[[], Any], device: torch.device, calls: int = 1) -> float:
    """The mean of `calls` calls in a row. On a GPU two events enclose them, and the host waits only at the ends."""
    if device.type != "cuda":
        started = time.perf_counter()
        for _ in range(calls):
            run()
        return (time.perf_counter() - started) / calls
    with torch.cuda.device(device):
        start = torch.cuda.Event(enable_timing=True)
        end = torch.cuda.Event(enable_timing=True)
        torch.cuda.synchronize()
        start.record()
        for _ in range(calls):
            run()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1000 / calls
