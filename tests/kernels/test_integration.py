"""The ops inside other people's programs: compiled, autocast, checkpointed."""

import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import katok_kernels as K
from tests.kernels.cases import CASES, case
from tests.kernels.support import TRITON, every_backend, on, results

every_op = pytest.mark.parametrize("name", CASES)
kernels = on("cpu-portable", *TRITON)


@pytest.fixture(autouse=True)
def plain_buffers(poisoned_buffers):
    poisoned_buffers()  # the tracer cannot follow a patched Tensor method


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.seen.append((op, args))
        return op(*args, **(kwargs or {}))


@pytest.mark.slow
@kernels
@every_op
def test_opcheck_passes_forward_and_backward(target, name):
    with Calls() as calls:
        results(*case(name, target))
    ours = [(op, args) for op, args in calls.seen if op.namespace == "katok"]
    assert len(ours) >= 2
    for op, args in ours:
        moving = "backward" not in op.name()
        args = [
            x.detach().requires_grad_(moving and x.requires_grad) if torch.is_tensor(x) else x
            for x in args
        ]
        if (target.backend, target.device) == ("triton", "cpu"):
            # The other checks run the op many times, on registrations that all back ends share.
            torch.library.opcheck(op, args, test_utils=("test_schema", "test_faketensor"))
        else:
            torch.library.opcheck(op, args)


@on("cpu-portable", "reference", *TRITON, slow=["reference", "triton-interpreter"])
@every_op
def test_compile_takes_the_whole_graph(target, name):
    torch.compiler.reset()
    op, inputs = case(name, target)
    torch.testing.assert_close(
        results(torch.compile(op, fullgraph=True, backend="aot_eager"), inputs), results(op, inputs)
    )


@pytest.mark.slow
@on("cpu-portable", "triton-gpu")
def test_inductor_compiles_the_modules_once_for_all_lengths(target):
    layer = K.nn.Attention(24, 2, qk_norm=True).to(target.device)
    gate = K.nn.GumbelGate(24).to(target.device).eval()

    def run(x):
        return layer(x, key_bias=gate(x).key_bias.detach())

    torch.compiler.reset()
    compiled = torch.compile(run, fullgraph=True, dynamic=True)
    for length, stance in ((9, "default"), (14, "fail_on_recompile")):
        x = torch.randn(2, length, 24, device=target.device)
        with torch.compiler.set_stance(stance):
            torch.testing.assert_close(results(compiled, [x]), results(run, [x]))


@kernels
def test_compaction_compiles_without_being_told_the_count(target):
    x = torch.randn(2, 6, 4, device=target.device)
    packed = torch.compile(
        lambda x: K.compact(x, x[..., 0] > 0, backend=target.backend)[0],
        fullgraph=True,
        backend="aot_eager",
    )
    assert torch.equal(packed(x), x[x[..., 0] > 0])


@every_backend
@every_op
def test_inference_mode_and_autocast_give_the_same_values(target, name):
    op, inputs = case(name, target)
    expected = op(*inputs)
    with torch.inference_mode():
        torch.testing.assert_close(op(*inputs), expected)
    with torch.autocast(target.device, torch.float16):
        torch.testing.assert_close(op(*inputs), expected, atol=1e-2, rtol=1e-2, check_dtype=False)


@every_backend
def test_autocast_accepts_mixed_dtypes_and_gradients_keep_theirs(target):
    q, k, v = (
        x.requires_grad_() for x in torch.randn(3, 1, 5, 2, 8, device=target.device).unbind()
    )
    with torch.autocast(target.device, torch.float16):
        out = K.attention(q, k.half(), v, backend=target.backend)
    out.sum().backward()
    assert (out.dtype, q.grad.dtype) == (torch.float16, torch.float32)


@every_backend
def test_activation_checkpointing_recomputes_with_the_same_noise(target):
    def gated(logits, mu):
        return K.gumbel_gate(logits, mu, mu * 0.1, 1.0, backend=target.backend).latents.square()

    inputs = [torch.randn(2, 9, width, device=target.device) for width in (2, 4)]
    runs = []
    for op in (gated, lambda *x: checkpoint(gated, *x, use_reentrant=False)):
        torch.manual_seed(3)
        runs.append(results(op, inputs))
    torch.testing.assert_close(*runs, atol=0, rtol=0)


@kernels
@every_op
def test_expanded_gradients_are_read_rightly_and_inputs_are_left_alone(target, name):
    op, inputs = case(name, target)
    copies = [x.clone() for x in inputs]
    gradients = []
    for run in (op, case(name, target._replace(backend="reference"))[0]):
        leaf = inputs[0].detach().requires_grad_()
        out = run(leaf, *inputs[1:])
        gradients.append(torch.autograd.grad((out if torch.is_tensor(out) else out[0]).sum(), leaf))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(inputs, copies, atol=0, rtol=0)


@on("triton-gpu")
@every_op
def test_no_op_waits_on_the_device(target, name):
    op, inputs = case(name, target)
    op(*inputs)  # autotuning does wait, once
    torch.cuda.set_sync_debug_mode("error")
    try:
        out = op(*(x.requires_grad_() for x in inputs))
        (out if torch.is_tensor(out) else out[0]).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert inputs[0].grad is not None


@pytest.mark.slow
def test_importing_loads_no_more_than_torch_and_works_without_triton():
    program = """
import sys
sys.modules["triton"] = None
import torch, katok_kernels
x = torch.ones(1, 3, 1, 8)
assert torch.allclose(katok_kernels.attention(x, x, x), x)
assert not katok_kernels.backends()["triton"]
assert not {"katok", "av"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@on("cpu-portable")
@every_op
def test_a_plain_call_goes_round_the_dispatcher(target, name, monkeypatch):
    op, inputs = case(name, target)
    dispatched = []
    call = torch._ops.OpOverload.__call__

    def spied(overload, *arguments):
        dispatched.append(overload)
        return call(overload, *arguments)

    monkeypatch.setattr(torch._ops.OpOverload, "__call__", spied)
    results(op, inputs)
    assert not dispatched
    with torch.profiler.profile():
        op(*inputs)
    assert dispatched
