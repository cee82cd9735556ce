"""Comparing a back end with the reference, forward and backward."""

from typing import NamedTuple

import pytest
import torch

from katok_kernels import _backends, _native

_RUNNABLE = tuple(f"cpu-{isa}" for isa in _native.runnable_isas())
# Where AVX-512 does not run, its 16-lane tiling is built as portable code.
CPU_BUILDS = _RUNNABLE if "cpu-avx512" in _RUNNABLE else (*_RUNNABLE, "cpu-16lanes")
FASTEST_CPU = _RUNNABLE[-1]
TRITON = ("triton-interpreter", "triton-gpu")


def _can_run(name):
    if name == "triton-interpreter":
        return _backends.interpreting() and bool(_backends.backends()["triton"])
    return name in CPU_BUILDS or not name.startswith("cpu-")


def _marks(name, slow):
    if name.endswith("-gpu"):
        return [pytest.mark.gpu]
    return [pytest.mark.slow] if name in slow or name == "cpu-16lanes" else []


def on(*names, slow=()):
    """Runs a test on those of these targets that this machine has. `pytest -m gpu` selects those that end in `-gpu`."""
    params = [pytest.param(name, marks=_marks(name, slow)) for name in names if _can_run(name)]
    return pytest.mark.parametrize("target", params, indirect=True)


def low_precision_on(*names, slow=()):
    """As `on`, in float16 and bfloat16."""
    params = [
        pytest.param(name, dtype, marks=_marks(name, slow), id=f"{name}-{dtype}")
        for name in names
        for dtype in (torch.float16, torch.bfloat16)
        if _can_run(name)
    ]
    return pytest.mark.parametrize(("target", "dtype"), params, indirect=["target"])


def every_kernel_with(name, values, *, interpreted):
    """Runs a test on every kernel with each value. The interpreter is slow, and takes only those `interpreted`."""
    params = [
        pytest.param(
            target, value, marks=_marks(target, ["triton-interpreter"]), id=f"{target}-{value}"
        )
        for target in (*CPU_BUILDS, *TRITON)
        for value in values
        if _can_run(target) and (target != "triton-interpreter" or value in interpreted)
    ]
    return pytest.mark.parametrize(("target", name), params, indirect=["target"])


every_kernel = on(*CPU_BUILDS, *TRITON)
every_backend = on("cpu-portable", "reference", *TRITON)
every_kernel_in_low_precision = low_precision_on(*CPU_BUILDS, *TRITON)


class Target(NamedTuple):
    backend: str
    device: str
    ran: list

    def place(self, x):
        """On the device, with the same strides."""
        if not isinstance(x, torch.Tensor) or self.device == "cpu":
            return x
        storage = x.detach().as_strided(
            (x.untyped_storage().nbytes() // x.element_size(),), (1,), 0
        )
        return storage.to(self.device).as_strided(x.shape, x.stride(), x.storage_offset())

    def assert_ran(self, *words):
        for word in words:
            assert any(word in kernel for kernel in self.ran), f"no {word} kernel among {self.ran}"


def offsets(lengths):
    return torch.tensor([0, *lengths]).cumsum(0).int()


def strided(*shape):
    """Random values, with gaps along every axis."""
    return torch.randn(*(2 * size + 1 for size in shape))[tuple(slice(1, None, 2) for _ in shape)]


def results(op, inputs, *, wide=False):
    """The outputs, then each floating input's gradient under fixed random output gradients."""
    inputs = [x.double() if wide and x.is_floating_point() else x for x in inputs]
    inputs = [x.detach().requires_grad_(x.is_floating_point()) for x in inputs]
    outputs = op(*inputs)
    outputs = [outputs] if isinstance(outputs, torch.Tensor) else list(outputs)
    random = torch.Generator().manual_seed(1)
    moving = [out for out in outputs if out.requires_grad]
    # Values that bfloat16 holds exactly, so that every precision is given the same ones.
    incoming = [torch.randn(out.shape, generator=random).bfloat16().to(out) for out in moving]
    leaves = [x for x in inputs if x.requires_grad]
    gradients = torch.autograd.grad(moving, leaves, incoming, materialize_grads=True)
    return [x.detach().cpu() for x in (*outputs, *gradients)]


def largest(x):
    return float(x.abs().max()) if x.numel() else 0.0


def assert_agrees(target, op, inputs, *, plain=None):
    """Against the reference in float64. `op(backend, *inputs)`.

    float32 must be within 2e-5 of each result's size. Lower precision follows flash-attention's rule: at most
    twice the error of PyTorch's own computation, `plain`, at that precision.
    """
    exact = results(lambda *x: op("reference", *x), inputs, wide=True)
    own = results(plain or (lambda *x: op("reference", *x)), inputs)
    found = results(lambda *x: op(target.backend, *x), [target.place(x) for x in inputs])
    low = any(x.dtype in (torch.float16, torch.bfloat16) for x in inputs)
    for number, (ours, theirs, truth) in enumerate(zip(found, own, exact, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), number
        removed = truth == -torch.inf  # the lse of a query with no key
        assert torch.equal(ours == -torch.inf, removed), f"result {number}"
        ours, theirs, truth = (x.masked_fill(removed, 0) for x in (ours, theirs, truth))
        allowed = 2e-5 * max(1, largest(truth)) + (2 * largest(theirs - truth) if low else 0)
        assert largest(ours - truth) <= allowed, f"result {number}"
