"""A Triton driver whose launches do nothing. Kernels are compiled for Hopper, and all of the host's work is done."""

import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch

from katok_kernels import _backends

Listener = Callable[..., None]  # of a kernel's name, then the arguments of Triton's launcher

_SHARED_BYTES = 227 << 10
_MOST_THREADS = 1024


class _Driver:
    def __init__(self, listener: Listener | None) -> None:
        self._listener = listener
        self.device = 0
        self.utils = SimpleNamespace(
            load_binary=lambda *_: (
                None,
                None,
                0,
                0,
                _MOST_THREADS,
            ),  # no module, so none to unload
            get_device_properties=lambda _: {"max_shared_mem": _SHARED_BYTES},
        )

    def get_current_device(self) -> int:
        return self.device

    def get_current_stream(self, device: int) -> int:
        return device

    def get_current_target(self) -> Any:
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", 90, 32)

    def get_benchmarker(self) -> Callable[..., list[float]]:
        """All configurations tie, so the autotuner takes the first, and compiles no other."""
        return lambda run, quantiles: [1.0] * len(quantiles)

    def launcher_cls(self, source: Any, metadata: Any) -> Callable[..., None]:
        listener = self._listener
        if listener is None:
            return lambda *_: None
        return lambda *arguments: listener(metadata.name, *arguments)


@contextlib.contextmanager
def idle_driver(listener: Listener | None = None) -> Iterator[_Driver]:
    """Inside, `backend="triton"` takes CPU tensors and writes no results. Triton must not be interpreting."""
    from triton.runtime import driver

    idle = _Driver(listener)
    with (
        mock.patch.object(driver, "_active", idle),
        mock.patch.object(torch.cuda, "get_device_capability", lambda *_: (9, 0)),
        mock.patch.object(_backends, "_status", lambda _: _backends.BackendStatus(True, "idle")),
        mock.patch.object(_backends, "_mismatch", lambda *_: None),
    ):
        yield idle
