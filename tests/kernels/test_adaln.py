import pytest
import torch
import torch.nn.functional as F

from katok_kernels import adaln, gated_residual
from katok_kernels.internal import Modulation, add_norm
from tests.kernels.support import (
    assert_agrees,
    every_kernel,
    every_kernel_in_low_precision,
    offsets,
    strided,
)


def norm(backend, *inputs):
    return adaln(*inputs, backend=backend)


def residual(backend, *inputs):
    return gated_residual(*inputs, backend=backend)


def test_the_reference_modulates_each_sample():
    (x, y) = torch.randn(2, 6, 8)
    (shift, scale) = torch.randn(2, 2, 8)
    cu = offsets([2, 4])
    sample = torch.tensor([0, 0, 1, 1, 1, 1])
    expected = F.layer_norm(x, (8,), eps=1e-6) * (1 + scale[sample]) + shift[sample]
    torch.testing.assert_close(norm("reference", x, shift, scale, cu), expected)
    torch.testing.assert_close(residual("reference", x, y, scale, cu), x + scale[sample] * y)


@every_kernel
@pytest.mark.parametrize(
    ("lengths", "width"), [([0, 1, 70, 0, 5], 1152), ([37], 7), ([], 8), ([0], 16), ([3, 2], 72)]
)
@pytest.mark.parametrize("spare", [0, 3])
def test_outputs_and_gradients_agree_with_the_reference(target, lengths, width, spare):
    x = strided(sum(lengths) + spare, width)
    y = torch.randn(sum(lengths) + spare, width)
    shift, scale = torch.randn(len(lengths), 2 * width).chunk(2, dim=1)
    assert_agrees(target, norm, [x, shift, scale, offsets(lengths)])
    assert_agrees(target, residual, [x, y, scale, offsets(lengths)])
    if lengths:
        target.assert_ran(
            "add_norm_forward", "add_norm_backward", "residual_forward", "residual_backward"
        )


@every_kernel_in_low_precision
@pytest.mark.parametrize("stream", [None, torch.float32], ids=["same", "float32-stream"])
def test_low_precision_is_within_twice_pytorchs_error(target, dtype, stream):
    (x, y) = torch.randn(2, 30, 96).to(dtype)
    (shift, scale) = torch.randn(2, 2, 96).to(dtype)
    assert_agrees(target, norm, [x.to(stream), shift, scale, offsets([11, 19])])
    assert_agrees(target, residual, [x.to(stream), y, scale, offsets([11, 19])])


@every_kernel
def test_a_large_mean_does_not_spoil_the_variance(target):
    x = target.place(1000 + torch.randn(4, 64))
    zeros = target.place(torch.zeros(1, 64))
    out = norm(target.backend, x, zeros, zeros, target.place(offsets([4])))
    torch.testing.assert_close(
        out.cpu(), F.layer_norm(x.cpu().double(), (64,)).float(), atol=1e-3, rtol=0
    )


@every_kernel
@pytest.mark.parametrize("shape", [(3, 21, 40), (2, 0, 8), (0, 5, 8)], ids=str)
def test_a_dense_batch_needs_no_offsets(target, shape):
    x = strided(*shape)
    y = torch.randn(shape)
    shift, scale = torch.randn(2, shape[0], shape[2])
    expected = F.layer_norm(x, shape[2:], eps=1e-6) * (1 + scale[:, None]) + shift[:, None]
    torch.testing.assert_close(norm("reference", x, shift, scale), expected)
    torch.testing.assert_close(residual("reference", x, y, scale), x + scale[:, None] * y)
    assert_agrees(target, norm, [x, shift, scale])
    assert_agrees(target, residual, [x, y, scale])
    if shape[0]:
        target.assert_ran(
            "add_norm_forward", "add_norm_backward", "residual_forward", "residual_backward"
        )


def modulated(dtype=None):
    def op(backend, x, y, factors, cu_seqlens):
        modulation = Modulation(cu_seqlens, *factors.chunk(3, dim=1))
        return add_norm(x, y, dtype or x.dtype, modulation, backend=backend)

    return op


def unmodulated(backend, x, y=None):
    return add_norm(x, y, x.dtype if y is None else y.dtype, backend=backend)


def test_the_reference_of_add_norm_is_the_residual_and_then_the_norm():
    (x, y) = torch.randn(2, 6, 8)
    (shift, scale, gate) = torch.randn(3, 2, 8)
    cu = offsets([2, 4])
    stream = residual("reference", x, y, gate, cu)
    torch.testing.assert_close(
        modulated()("reference", x, y, torch.cat([shift, scale, gate], dim=1), cu),
        (stream, norm("reference", stream, shift, scale, cu)),
    )
    torch.testing.assert_close(
        unmodulated("reference", x, y), (x + y, F.layer_norm(x + y, (8,), eps=1e-6))
    )


@every_kernel
@pytest.mark.parametrize(("lengths", "width"), [([0, 1, 37], 1152), ([5], 7), ([], 8)])
def test_add_norm_agrees_with_the_reference(target, lengths, width):
    x = strided(sum(lengths) + 2, width)
    y = strided(*x.shape)
    factors = torch.randn(len(lengths), 3 * width)
    assert_agrees(target, modulated(), [x, y, factors, offsets(lengths)])
    assert_agrees(
        target, lambda *inputs: modulated()(*inputs)[1], [x, y, factors, offsets(lengths)]
    )
    assert_agrees(target, unmodulated, [x[None, :4], y[None, :4]])
    assert_agrees(target, unmodulated, [x[:4]])
    assert_agrees(target, lambda *inputs: unmodulated(*inputs)[0], [x[:4], y[:4]])
    target.assert_ran("add_norm_forward", "add_norm_backward")


@every_kernel_in_low_precision
def test_add_norm_feeds_half_precision_from_a_float32_stream(target, dtype):
    x = torch.randn(12, 96)
    y = torch.randn(12, 96).to(dtype)
    factors = torch.randn(2, 3 * 96).to(dtype)

    def op(backend, x, y, *rest):
        return modulated(y.dtype)(backend, x, y, *rest)

    assert_agrees(target, op, [x, y, factors, offsets([5, 7])])
    assert_agrees(target, unmodulated, [x, y])
