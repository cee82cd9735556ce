"""Replaying a velocity call as a CUDA graph, so that a solver's step costs the host a few launches."""

import torch
from torch import Tensor

from .._base import one_line, warn
from ._flow import Velocity

# Of the result's length. A library may pick other kernels in a graph, and they round differently.
_TOLERANCE = 0.02


class _Graph:
    """Holds the captured call, and the tensors that it reads and writes."""

    def __init__(self, velocity: Velocity, x: Tensor, times: Tensor) -> None:
        self._x = torch.zeros_like(x)
        self._times = torch.zeros_like(times)
        self._graph = torch.cuda.CUDAGraph()
        # A capture that fails leaves its own stream as the current one, and the outer scope undoes that.
        with (
            torch.cuda.stream(torch.cuda.current_stream()),
            torch.cuda.graph(
                self._graph, stream=torch.cuda.Stream(), capture_error_mode="thread_local"
            ),
        ):
            self._result = velocity(self._x, self._times)

    def __call__(self, x: Tensor, times: Tensor) -> Tensor:
        self._x.copy_(x)
        self._times.copy_(times)
        self._graph.replay()
        return self._result.clone()  # solvers keep their slopes


class Replayed:
    """A velocity whose first call is eager, and whose later calls replay a graph that gave the same result."""

    def __init__(self, velocity: Velocity) -> None:
        self._eager = velocity
        self._later: Velocity | None = None

    def __call__(self, x: Tensor, times: Tensor) -> Tensor:
        with torch.cuda.device(x.device):
            if self._later is not None:
                return self._later(x, times)
            expected = self._eager(x, times)  # this also compiles and tunes the kernels
            self._later = self._checked_graph(x, times, expected)
            return expected

    def _checked_graph(self, x: Tensor, times: Tensor, expected: Tensor) -> Velocity:
        try:
            graph = _Graph(self._eager, x, times)
            if (graph(x, times) - expected).norm() <= _TOLERANCE * expected.norm():
                return graph
            cause = "its first replay differs from the eager result"
        except RuntimeError as error:
            cause = one_line(error)
        warn(f"sampling goes on without a CUDA graph, which is slower: {cause}")
        return self._eager
