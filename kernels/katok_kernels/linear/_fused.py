"""A linear layer together with the steps around it, in one pass on a CPU. It has no gradient.

It is not an op of the dispatcher, so a caller first asks `takes`, and otherwise runs the steps one by one.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from .._autograd import in_forward_mode, transformed
from .._checks import check_tensor
from .._chip import lacks_arithmetic
from .._library import as_rows
from . import _cpu, _op


def is_untraced() -> bool:
    """Whether no compiler, tracer, counter or transform follows the ops that run now."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack():
        return False
    return not (torch._C._is_tracing() or transformed() or in_forward_mode())


def takes(inputs: Iterable[Tensor], weights: Iterable[Tensor]) -> bool:
    """Whether these would be multiplied in float32 by the kernel, with nothing to follow the ops."""
    if not is_untraced() or torch.is_autocast_enabled("cpu"):
        return False
    return (
        _op.kernel_is_fast()
        and all(_op.is_plain(x) and x.dtype == torch.float32 for x in inputs)
        and all(
            _op.is_plain(weight)
            and (weight.dtype == torch.float32 or lacks_arithmetic(weight.dtype))
            for weight in weights
        )
    )


class PerSample(NamedTuple):
    """A factor that all the rows of a sample share."""

    values: Tensor  # (B, C)
    sample: Tensor  # int64 (M,): each row's, which must be below B

    def part(self, span: slice) -> Self:
        return self._replace(sample=self.sample[span])


class Normed(NamedTuple):
    """The norm of `x`, which is never stored: the kernel works it out as it reads the rows."""

    x: Tensor  # (..., K)
    moments: Tensor  # (M, 2)
    modulation: tuple[PerSample, PerSample] | None  # the shift and the scale

    def part(self, span: slice) -> "Normed":
        """Gives some of the rows."""
        modulation = None
        if self.modulation is not None:
            shift, scale = self.modulation
            modulation = (shift.part(span), scale.part(span))
        return Normed(as_rows(self.x)[span], self.moments[span], modulation)


class HeadNorm(NamedTuple):
    """The RMS norm and the rotation that `rope3d` gives each head."""

    gain: Tensor  # (D,)
    rope: Tensor | None  # (..., pairs, 2); a table shorter than the rows repeats
    eps: float = 1e-6


def norm_of(
    x: Tensor,
    modulation: tuple[PerSample, PerSample] | None = None,
    *,
    eps: float = 1e-6,
    centred: bool = True,
) -> Normed:
    """Gives the layer norm of float32 x (..., K), or its RMS norm if it is not `centred`."""
    _check("x", x, x.shape)
    x = x.contiguous()
    return Normed(x, _cpu.moments(x, eps, centred), modulation)


def fused_linear(
    x: Tensor | Normed,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    activation: Literal["gelu", "abs"] | None = None,
    factor: Tensor | PerSample | None = None,
    residual: Tensor | None = None,
    heads: HeadNorm | None = None,
    out: Tensor | None = None,
    places: Tensor | None = None,
) -> Tensor:
    """Gives `residual + factor * activation(linear(x))` as float32 (..., N), with its heads then normed and rotated.

    Args:
        x: (..., K), of M rows in all.
        weight: (N, K), which may be in half precision.
        factor, residual: (..., N).
        out: (M, N), to take the result. With `places`, int64 (M,), it may be longer, and those rows take it.
    """
    source = x.x if isinstance(x, Normed) else x
    _check("x", source, source.shape)
    check_tensor("weight", weight, ("N", source.shape[-1]), source)
    if bias is not None:
        check_tensor("bias", bias, weight.shape[:1], source)
    columns = weight.shape[0]
    shape = (*source.shape[:-1], columns)
    count = source.shape[:-1].numel()

    steps = _cpu.Steps(activation=activation)
    if isinstance(x, Normed):
        steps = steps._replace(moments=x.moments)
        if x.modulation is not None:
            shift, scale = (_indexed("modulation", each, source.shape) for each in x.modulation)
            steps = steps._replace(shift=shift, scale=scale)
    if factor is not None:
        steps = steps._replace(factor=_indexed("factor", factor, shape))
    if residual is not None:
        _check("residual", residual, shape)
        steps = steps._replace(residual=_cpu.in_rows(residual))
    if heads is not None:
        gain, rope = _head_tensors(heads, count, columns)
        steps = steps._replace(head_gain=gain, rope=rope, head_eps=heads.eps)

    if out is not None:
        _check("out", out, (count if places is None else "rows", columns))
        if not out.is_contiguous():
            raise ValueError("out must be contiguous")
        if places is not None:
            steps = steps._replace(places=_index("places", places, count, len(out)))
    return _cpu.project(source, weight, bias, out, steps)


def _check(name: str, x: Tensor, shape: tuple[int | str, ...]) -> None:
    check_tensor(name, x, shape, dtype=torch.float32)
    if not x.is_cpu:
        raise ValueError(f"{name} must be on the CPU, not {x.device}")


def _index(name: str, index: Tensor, count: int, limit: int) -> Tensor:
    check_tensor(name, index, (count,), dtype=torch.int64)
    if count:
        least, most = map(int, index.aminmax())
        if least < 0 or most >= limit:
            raise ValueError(f"{name} must lie in [0, {limit}), not [{least}, {most}]")
    return index.contiguous()


def _indexed(name: str, x: Tensor | PerSample, shape: tuple[int, ...]) -> _cpu.Indexed:
    if isinstance(x, Tensor):
        _check(name, x, shape)
        return _cpu.in_rows(x), None
    _check(name, x.values, ("B", shape[-1]))
    sample = _index("sample", x.sample, math.prod(shape[:-1]), len(x.values))
    return _cpu.in_rows(x.values), sample


def _head_tensors(heads: HeadNorm, count: int, columns: int) -> tuple[Tensor, Tensor | None]:
    """Gives the gain and the table, checked against a result of this many rows and columns."""
    gain, rope, _ = heads
    check_tensor("gain", gain, ("D",))
    width = gain.shape[0]
    if not 0 < width <= _cpu.WIDEST_HEAD or columns % width:
        raise ValueError(
            f"gain must be at most {_cpu.WIDEST_HEAD} wide and divide {columns}, not {width}"
        )
    if rope is None:
        return _cpu.in_floats(gain), None
    if rope.shape[-2:].numel() > width or count % max(1, rope.shape[:-2].numel()):
        raise ValueError(
            f"rope {tuple(rope.shape)} does not fit {count} rows of heads {width} wide"
        )
    return _cpu.in_floats(gain), _cpu.in_floats(rope)
