"""A linear layer together with the steps around it, in one pass on a CPU. It has no gradient.

It is not an op of the dispatcher, so a caller first asks `takes`, and otherwise runs the steps one by one.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from .._autograd import in_forward_mode, transformed
from .._checks import check_tensor
from .._chip import lacks_arithmetic
from .._library import as_rows
from .._native import rope_table
from . import _cpu, _op


def takes(inputs: Iterable[Tensor], weights: Iterable[Tensor]) -> bool:
    """Whether these would be multiplied in float32 by the kernel, with no compiler, tracer or counter to see it."""
    if (
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
    ):
        return False
    if transformed() or in_forward_mode() or torch.is_autocast_enabled("cpu"):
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
    return Normed(x, _cpu.moments(as_rows(x), eps, centred), modulation)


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
    shape = (*source.shape[:-1], weight.shape[0])
    a = as_rows(source)

    steps = _Steps(a.shape[0])
    steps.fields["activation"] = _cpu.ACTIVATIONS[activation]
    if isinstance(x, Normed):
        steps.norm(x)
    if factor is not None:
        steps.fields["factor"] = steps.indexed("factor", factor, shape)
    if residual is not None:
        steps.fields["residual"] = steps.indexed("residual", residual, shape).rows
    if heads is not None:
        steps.head_norm(heads, weight.shape[0])

    if out is None:
        return _cpu.multiply(a, weight.T, bias, **steps.fields).view(shape)
    _check("out", out, (a.shape[0] if places is None else "rows", weight.shape[0]))
    if not out.is_contiguous():
        raise ValueError("out must be contiguous")
    if places is not None:
        places = steps.index("places", places, out.shape[0])
    return _cpu.multiply(a, weight.T, bias, out, places, **steps.fields)


def _check(name: str, x: Tensor, shape: tuple[int | str, ...]) -> None:
    check_tensor(name, x, shape, dtype=torch.float32)
    if not x.is_cpu:
        raise ValueError(f"{name} must be on the CPU, not {x.device}")


class _Steps:
    """Checks each step's tensors, points the kernel's fields to them, and keeps them alive."""

    def __init__(self, count: int) -> None:
        self.fields: dict[str, Any] = {}
        self._count = count  # of the rows
        self._alive: list[Tensor] = []

    def _kept(self, x: Tensor) -> Tensor:
        self._alive.append(x)
        return x

    def index(self, name: str, index: Tensor, limit: int) -> Tensor:
        check_tensor(name, index, (self._count,), dtype=torch.int64)
        if self._count:
            least, most = map(int, index.aminmax())
            if least < 0 or most >= limit:
                raise ValueError(f"{name} must lie in [0, {limit}), not [{least}, {most}]")
        return self._kept(index.contiguous())

    def indexed(self, name: str, x: Tensor | PerSample, shape: tuple[int, ...]) -> Any:
        if isinstance(x, Tensor):
            _check(name, x, shape)
            return _cpu.indexed(self._kept(as_rows(x)))
        _check(name, x.values, ("B", shape[-1]))
        sample = self.index("sample", x.sample, x.values.shape[0])
        return _cpu.indexed(self._kept(as_rows(x.values)), sample)

    def norm(self, x: Normed) -> None:
        self.fields["moments"] = x.moments.data_ptr()
        if x.modulation is not None:
            for name, values in zip(("shift", "scale"), x.modulation, strict=True):
                self.fields[name] = self.indexed(name, values, x.x.shape)

    def head_norm(self, heads: HeadNorm, columns: int) -> None:
        check_tensor("gain", heads.gain, ("D",))
        width = heads.gain.shape[0]
        if not 0 < width <= _cpu.WIDEST_HEAD or columns % width:
            raise ValueError(
                f"gain must be at most {_cpu.WIDEST_HEAD} wide and divide {columns}, not {width}"
            )
        table = None
        if heads.rope is not None:
            table = self._kept(heads.rope.flatten(0, -3).float().contiguous())
            if table.shape[1:].numel() > width or self._count % max(1, table.shape[0]):
                raise ValueError(
                    f"rope {tuple(table.shape)} does not fit {self._count} rows of heads {width} wide"
                )
        self.fields |= {
            "head_gain": self._kept(heads.gain.float().contiguous()).data_ptr(),
            "head_width": width,
            "rope": rope_table(table),
            "head_eps": heads.eps,
        }
