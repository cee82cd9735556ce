"""The mended interpreter computes bfloat16 as PyTorch does, so that it can prove the kernels in bfloat16."""

import pytest
import torch

from tests.kernels.support import on

triton = pytest.importorskip("triton")
tl = pytest.importorskip("triton.language")


@triton.jit
def arithmetic(X, Y, ROUNDED, PRODUCT, MIXED):
    at = tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    x = tl.load(X + at).to(tl.bfloat16)
    y = tl.load(Y + at)
    tl.store(ROUNDED + at, x)
    tl.store(PRODUCT + at, tl.dot(y, y))
    tl.store(MIXED + at, tl.where(x < y, -x * y, y + 1.5))


@on("triton-interpreter")
def test_casts_products_and_arithmetic_in_bfloat16_are_pytorchs(target):
    x = torch.randn(16, 16)
    x[0, :5] = torch.tensor([1 + 2**-8, 1 + 3 * 2**-8, 2 - 2**-10, 1e-39, torch.inf])
    y = torch.randn(16, 16).bfloat16()
    rounded, mixed = torch.empty(2, 16, 16, dtype=torch.bfloat16)
    product = torch.empty(16, 16)
    arithmetic[(1,)](x, y, rounded, product, mixed)
    assert torch.equal(rounded, x.bfloat16())
    torch.testing.assert_close(product, y.float() @ y.float())
    assert torch.equal(mixed, torch.where(rounded < y, -rounded * y, y + 1.5))
