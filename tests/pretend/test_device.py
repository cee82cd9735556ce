"""The pretend GPU refuses what CUDA refuses, and counts what it should."""

import pytest
import torch

import katok_kernels as K
from bench.pretend import DeviceMixUp

pytestmark = pytest.mark.usefixtures("pretend_gpu")


def there(*shape):
    return torch.ones(shape, device="cuda")


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: there(3) + torch.ones(3),
        lambda: torch.ones(()).add_(there()),
        lambda: torch.stack([there(), torch.ones(())]),
        lambda: torch.ones(3)[there(1).long()],
        lambda: there(3).numpy(),
        lambda: torch.nn.Linear(3, 3)(there(3)),
        lambda: torch.randn(3, device="cuda", generator=torch.Generator()),
        lambda: torch.randn(3, generator=torch.Generator("cuda")),
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_mix_up_is_refused(mistake, mode):
    with mode(), pytest.raises(DeviceMixUp, match=r"test_device\.py"):
        mistake()


@pytest.mark.parametrize(
    "wait",
    [
        float,
        torch.Tensor.nonzero,
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: torch.ones(1).to(x.device),
        lambda x: torch.tensor([1], device=x.device),
        lambda x: torch.repeat_interleave(x.long()),
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_wait_is_counted(pretend_gpu, wait, mode):
    with mode():
        wait(there(1))
    assert pretend_gpu.waits.total() == 1


def test_launches_are_counted_both_ways_and_the_numbers_are_real(pretend_gpu):
    x = torch.randn(4, 8)
    y = x.to("cuda", non_blocking=True).requires_grad_()
    pretend_gpu.clear()
    out = K.gelu(y.view(2, 2, 8) * 2)
    (gradient,) = torch.autograd.grad(out, y, out)
    assert pretend_gpu.launches == {"mul": 2, "gelu_kernel": 2}
    assert not pretend_gpu.waits
    assert gradient.is_cuda
    torch.testing.assert_close(out.cpu().view(4, 8), K.gelu(2 * x, backend="reference"))


def test_a_graph_replays_on_the_memory_that_it_captured_and_cannot_wait():
    x = there(3)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        y = K.gelu(x) + 1
    x.fill_(10)
    graph.replay()
    assert y.tolist() == [11, 11, 11]
    with pytest.raises(RuntimeError, match="capturing"), torch.cuda.graph(graph):
        x.tolist()
