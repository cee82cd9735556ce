"""Each back end's time at the models' shapes."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch

from .._backends import OUTSIDE
from ._cases import Case, Sizes, cases, kernels_for, one_line, runner
from ._clock import seconds_a_call

_SIZES = {"cpu": Sizes(sequences=8), "cuda": Sizes(clips=4)}
_SECONDS = 0.1  # that a timing's calls should fill


class Timing(NamedTuple):
    op: str
    shape: str
    backend: str
    forward_ms: float | None
    with_backward_ms: float | None
    problem: str | None


def _milliseconds(run: Callable[[], Any], device: torch.device) -> float:
    if device.type == "cuda":
        run()  # which compiles and tunes
    seconds = seconds_a_call(run, device)
    if seconds < _SECONDS:
        seconds = seconds_a_call(run, device, math.ceil(_SECONDS / seconds))
    return 1000 * seconds


def _timed(case: Case, backend: str, device: torch.device) -> Timing:
    try:
        forward = _milliseconds(runner(case, backend, backward=False), device)
        with_backward = _milliseconds(runner(case, backend, backward=True), device)
    except Exception as error:
        return Timing(case.op, case.shape, backend, None, None, one_line(error))
    return Timing(case.op, case.shape, backend, forward, with_backward, None)


def time_ops(device: torch.device, dtype: torch.dtype, only: str | None = None) -> Iterator[Timing]:
    """Times every op on each back end, or on `only`. The reference's slow attention runs only if nothing else does."""
    kernels = kernels_for(device, dtype, only)
    for case in cases(_SIZES[device.type], device, dtype):
        names = [name for name in kernels if name in case.offered]
        is_attention = set(OUTSIDE) <= set(case.offered)
        if only is None and not (is_attention and names):
            names.append("reference")
        for name in names:
            yield _timed(case, name, device)
