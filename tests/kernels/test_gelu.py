import pytest
import torch

from katok_kernels import gelu
from tests.kernels.support import (
    CPU_BUILDS,
    assert_agrees,
    every_kernel,
    every_kernel_in_low_precision,
    on,
    strided,
)


def op(backend, x):
    return gelu(x, backend=backend)


@every_kernel
@pytest.mark.parametrize("shape", [(2, 3, 1100), (13,), (0, 8), (3, 0)], ids=str)
def test_outputs_and_gradients_agree_with_the_reference(target, shape):
    assert_agrees(target, op, [3 * strided(*shape)])
    assert_agrees(target, op, [torch.randn(*shape[:-1], shape[-1] + 5)[..., 5:]])
    if all(shape):
        target.assert_ran("gelu")


@every_kernel
def test_the_far_tails_are_exact(target):
    x = torch.tensor([-1e4, -30.0, 0.0, 30.0, 1e4], device=target.device, requires_grad=True)
    out = op(target.backend, x)
    assert out.tolist() == [0, 0, 0, 30, 1e4]
    assert torch.autograd.grad(out.sum(), x)[0].tolist() == [0, 0, 0.5, 1, 1]


@every_kernel_in_low_precision
def test_low_precision_is_within_twice_pytorchs_error(target, dtype):
    assert_agrees(target, op, [3 * torch.randn(9, 200).to(dtype)])


@on(*CPU_BUILDS)
def test_every_bfloat16_gives_float32s_result_rounded(target):
    x = torch.arange(-(2**15), 2**15).short().view(torch.bfloat16)[:-3]
    expected = op("cpu", x.float()).bfloat16()
    torch.testing.assert_close(op("cpu", x), expected, rtol=0, atol=0, equal_nan=True)
