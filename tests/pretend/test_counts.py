"""How many launches and waits the models' work takes on a GPU, at the paper's depth."""

import pytest
import torch

import katok_kernels as K
from bench import host_calls
from tests.kernels.cases import CASES, case
from tests.kernels.support import Target

# Release 0.1.0 took 5,282, 995 and 644 launches. `decode` waits to read the counts, which size its batch.
MOST = {
    "a generator training step": (2150, 0),
    "an Euler step of the cascade": (520, 0),
    "decode": (375, 1),
}


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a real GPU")
def test_the_launches_and_waits_stay_within_their_limits():
    found = host_calls.counts()
    assert found.keys() == MOST.keys()
    for work, (launches, waits) in found.items():
        most_launches, most_waits = MOST[work]
        assert most_launches / 2 < launches <= most_launches, work
        assert waits == most_waits, work


def test_a_sit_block_launches_its_matmuls_and_five_kernels(pretend_gpu):
    model = host_calls.generator("cuda")
    ledgers = []
    for _ in range(2):
        pretend_gpu.clear()
        host_calls.euler(model, 1, prior=False)()
        ledgers.append(pretend_gpu.launches.copy())
        del model.content.blocks[2:3]
    assert ledgers[0] - ledgers[1] == {
        "addmm": 5,
        "add_norm_forward_kernel": 2,
        "rope_forward": 1,
        "attention_forward": 1,
        "gelu_kernel": 1,
    }


@pytest.mark.parametrize("name", CASES)
def test_no_op_waits_on_the_device(pretend_gpu, name):
    op, inputs = case(name, Target(None, "cuda", []))
    out = op(*(x.requires_grad_() for x in inputs))
    (out if torch.is_tensor(out) else out[0]).sum().backward()
    assert inputs[0].grad.is_cuda
    assert not pretend_gpu.waits


def test_attention_on_views_of_one_projection_copies_and_fills_nothing(pretend_gpu):
    qkv = torch.randn(9, 3, 2, 16, device="cuda").bfloat16()
    q, k, v = (x.requires_grad_() for x in qkv.unbind(1))
    offsets = torch.tensor([0, 4, 9], dtype=torch.int32, device="cuda")
    pretend_gpu.clear()
    out = K.varlen_attention(q, k, v, offsets, offsets, 5, 5)
    torch.autograd.grad(out, (q, k, v), out)
    assert pretend_gpu.launches == dict.fromkeys(
        ("attention_forward", "attention_backward_queries", "attention_backward_keys"), 1
    )
