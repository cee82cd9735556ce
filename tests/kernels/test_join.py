import pytest
import torch

from katok_kernels.internal import join
from tests.kernels.support import every_kernel, results, strided


def op(backend, first, second, order):
    return join(first.unbind(1), second.unbind(1), order, backend=backend)


def test_the_reference_puts_the_rows_in_order():
    rows = torch.arange(10.0).view(5, 2, 1, 1)
    k, v = op("reference", rows[:2], rows[2:], torch.tensor([0, 2, 3, 1, 4]))
    assert k.flatten().tolist() == [0, 4, 6, 2, 8]
    assert v.flatten().tolist() == [1, 5, 7, 3, 9]


@every_kernel
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(("first", "second"), [(4, 7), (0, 1)])
def test_rows_and_gradients_are_moved_exactly(target, dtype, first, second):
    inputs = [
        torch.randn(first, 2, 3, 12).to(dtype),
        strided(second, 2, 3, 12).to(dtype),
        torch.randperm(first + second),
    ]
    found = results(lambda *x: op(target.backend, *x), [target.place(x) for x in inputs])
    torch.testing.assert_close(
        found, results(lambda *x: op("reference", *x), inputs), atol=0, rtol=0
    )
    target.assert_ran("join")
