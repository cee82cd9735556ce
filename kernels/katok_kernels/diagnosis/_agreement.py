"""Each op's results against the reference's in float64."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._cases import Case, Sizes, cases, kernels_for, one_line, runner

# A GPU tunes short and long sequences apart, so it gets the models' lengths. Heads do not interact.
_SIZES = {
    "cpu": Sizes(clips=2, tokens=610, heads=2, sequences=4),
    "cuda": Sizes(clips=2, heads=2, sequences=4),
}
_ALLOWED = {
    torch.float32: 1e-4,
    torch.float16: 4 * torch.finfo(torch.float16).eps,
    torch.bfloat16: 4 * torch.finfo(torch.bfloat16).eps,
}


class Check(NamedTuple):
    """An error is the largest difference in any result, as a share of that result's largest value."""

    op: str
    backend: str
    dtype: str
    forward_error: float | None
    backward_error: float | None
    allowed: float
    problem: str | None  # None if it passed


def _error(found: Tensor, exact: Tensor) -> float:
    if found.shape != exact.shape:
        return math.inf
    if not exact.is_floating_point():
        return 0.0 if torch.equal(found, exact) else math.inf
    error = float((found.detach() - exact.detach()).abs().max() / exact.detach().abs().max())
    return math.inf if math.isnan(error) else error


def _compared(case: Case, backend: str, dtype: torch.dtype, exact: list[list[Tensor]]) -> Check:
    allowed = _ALLOWED[dtype]
    row = Check(case.op, backend, str(dtype).removeprefix("torch."), None, None, allowed, None)
    try:
        passes = zip(runner(case, backend, backward=True)(), exact, strict=True)
        forward, backward = (max(map(_error, *results)) for results in passes)
    except Exception as error:  # whatever a kernel raises is a finding
        return row._replace(problem=one_line(error))
    if math.inf in (forward, backward):
        return row._replace(problem="a result is not finite, or has a wrong shape or index")
    problem = None if max(forward, backward) <= allowed else "it differs from the reference"
    return row._replace(forward_error=forward, backward_error=backward, problem=problem)


def check_ops(
    device: torch.device, dtypes: Sequence[torch.dtype], only: str | None = None
) -> Iterator[Check]:
    """Runs every op on each back end, or on `only`. An op with no kernel here runs on the reference."""
    for dtype in dtypes:
        kernels = kernels_for(device, dtype, only)
        for case in cases(_SIZES[device.type], device, dtype):
            names = [name for name in kernels if name in case.offered]
            if only is not None and not names:
                continue
            widened = case._replace(inputs=[x.double() for x in case.inputs])
            exact = runner(widened, "reference", backward=True)()
            for name in names or ["reference"]:
                yield _compared(case, name, dtype, exact)
