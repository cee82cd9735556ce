"""The parts of `torch.cuda` that the pretend GPU answers."""

import contextlib
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import torch

from .ledger import Ledger
from .memory import CUDA, unmasked

_NAME = "a pretend GPU"
_MEMORY = 141 << 30
_CAPABILITY = (9, 0)


def _nothing(*_: Any, **__: Any) -> None:
    pass


class _Scope(contextlib.nullcontext):
    """Makes a device or a stream the current one. There is only one of each."""

    def __init__(self, _: Any) -> None:
        super().__init__()


def runtime(ledger: Ledger) -> dict[str, Any]:
    """Gives the attributes to set on `torch.cuda`."""

    def synchronize(*_: Any) -> None:
        ledger.wait("synchronize")

    class Stream:
        cuda_stream = 0
        device = CUDA
        __init__ = wait_stream = wait_event = _nothing

        def synchronize(self) -> None:
            synchronize()

    class Event:
        """Work is done as it is asked for, so an event holds the host's clock."""

        __init__ = wait = _nothing

        def record(self, stream: Any = None) -> None:
            self.seconds = time.perf_counter()

        def query(self) -> bool:
            return True

        def synchronize(self) -> None:
            synchronize()

        def elapsed_time(self, end: "Event") -> float:
            return 1000 * (end.seconds - self.seconds)

    class CUDAGraph:
        """Replays the ops that it saw, on the tensors that they had. No Python of the program runs again."""

        def replay(self) -> None:
            ledger.launch("graph")
            with unmasked(), torch.inference_mode(), torch.autocast("cpu", enabled=False):
                for step in self.steps:
                    step()

    @contextlib.contextmanager
    def graph(captured: CUDAGraph, **_: Any) -> Iterator[None]:
        synchronize()
        ledger.capture = captured.steps = []
        try:
            yield
        finally:
            ledger.capture = None

    properties = SimpleNamespace(
        name=_NAME,
        major=_CAPABILITY[0],
        minor=_CAPABILITY[1],
        total_memory=_MEMORY,
        multi_processor_count=132,
        uuid="pretend",
    )
    stream = Stream()
    return {
        "_lazy_init": _nothing,
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "set_device": _nothing,
        "device": _Scope,
        "get_device_name": lambda *_: _NAME,
        "get_device_capability": lambda *_: _CAPABILITY,
        "get_device_properties": lambda *_: properties,
        "is_bf16_supported": lambda *_, **__: True,
        "get_rng_state": lambda *_: torch.get_rng_state(),
        "set_rng_state": lambda state, *_: torch.set_rng_state(state),
        "synchronize": synchronize,
        "Stream": Stream,
        "stream": _Scope,
        "current_stream": lambda *_: stream,
        "Event": Event,
        "CUDAGraph": CUDAGraph,
        "graph": graph,
        "is_current_stream_capturing": lambda: ledger.capture is not None,
        "empty_cache": _nothing,
        "mem_get_info": lambda *_: (_MEMORY, _MEMORY),
        "memory_allocated": lambda *_: 0,
        "max_memory_allocated": lambda *_: 0,
        "reset_peak_memory_stats": _nothing,
    }
