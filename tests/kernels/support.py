"""Comparing a back end with the reference, forward and backward."""

from typing import NamedTuple

import pytest
import torch

from katok_kernels._native import ISAS


def on(*names):
    """Runs a test on these targets; those that end in `-gpu` are what `pytest -m gpu` selects."""
    params = [pytest.param(name, marks=[pytest.mark.gpu] * name.endswith("-gpu")) for name in names]
    return pytest.mark.parametrize("target", params, indirect=True)


CPU_BUILDS = tuple(f"cpu-{isa}" for isa in (*ISAS, "16lanes"))
TRITON = ("triton-interpreter", "triton-gpu")
every_kernel = on(*CPU_BUILDS, *TRITON)
every_backend = on("cpu-portable", "reference", *TRITON)
low_precision = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)


class Target(NamedTuple):
    backend: str
    device: str
    ran: list

    def place(self, x):
        """On the device, with the same strides."""
        if not isinstance(x, torch.Tensor) or self.device == "cpu":
            return x
        storage = x.detach().as_strided((x.untyped_storage().nbytes() // x.element_size(),), (1,), 0)
        return storage.to(self.device).as_strided(x.shape, x.stride(), x.storage_offset())

    def needs(self, dtype):
        if dtype == torch.bfloat16 and (self.backend, self.device) == ("triton", "cpu"):
            pytest.skip("the interpreter gets bfloat16 wrong; it is proved by compiling")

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
        allowed = 2e-5 * max(1, largest(truth)) + (2 * largest(theirs - truth) if low else 0)
        assert largest(ours - truth) <= allowed, f"result {number}"
