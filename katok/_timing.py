"""Clocks that wait for the device, and the machine's matmul rate."""

import time

import torch


def now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def matmul_rate(device: torch.device, dtype: torch.dtype = torch.float32, seconds: float = 0.2) -> float:
    """FLOPS of a large square matmul, at its best. Utilisation is given as a share of this."""
    size = 8192 if device.type == "cuda" else 2048 if dtype == torch.float32 else 256
    # Real values, since a chip draws less power on zeros and clocks higher.
    a = torch.randn(size, size, dtype=dtype, device=device, generator=torch.Generator(device))
    out, deadline, times = torch.empty_like(a), now(device) + seconds, list[float]()
    while len(times) < 2 or now(device) < deadline:
        start = now(device)
        torch.mm(a, a, out=out)
        times.append(now(device) - start)
    return 2 * size**3 / min(times)
