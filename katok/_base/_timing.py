"""Clocks that wait for the device, and the machine's matmul rate."""

import functools
import time

import torch
import torch.nn.functional as F

_GPU_MATMUL_SIZE = 8192


def now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def matmul_rate(
    device: torch.device, dtype: torch.dtype = torch.float32, seconds: float = 0.2
) -> float:
    """Measures the FLOPS of a large square matmul, by PyTorch's fastest route. Utilisation is a share of this."""
    if device.type == "cuda":
        size = _GPU_MATMUL_SIZE
    elif dtype == torch.float32:
        size = (
            1024 if torch.get_num_threads() == 1 else 2048
        )  # one thread would spend seconds on the larger
    else:
        size = 256
    # Real values, since a chip draws less power on zeros and clocks higher.
    a = torch.randn(size, size, dtype=dtype, device=device, generator=torch.Generator(device))
    routes = [functools.partial(torch.mm, a, a, out=torch.empty_like(a))]
    if device.type == "cpu" and dtype == torch.float32 and torch.backends.mkldnn.is_available():
        # On AMD's processors oneDNN is up to twice as fast as the MKL behind `mm`.
        blocked = a.to_mkldnn()
        routes.append(functools.partial(F.linear, blocked, blocked))
    deadline = now(device) + seconds
    times: list[float] = []
    while len(times) < 2 * len(routes) or now(device) < deadline:
        start = now(device)
        routes[len(times) % len(routes)]()
        times.append(now(device) - start)
    return 2 * size**3 / min(times)
