"""What is particular to attention in Triton: its configurations, its launches, and the rows that it must zero."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from katok_kernels import attention, rope3d_table, varlen_attention
from tests.kernels.support import TRITON, assert_agrees, low_precision_on, offsets, on, results

pytest.importorskip("triton")

from katok_kernels import _launch, _tuning
from katok_kernels.attention import _triton, _triton_tilings
from katok_kernels.attention._problem import Problem


def choose_configuration(monkeypatch, number):
    """Every kernel is offered only this one of a long sequence's choices. Returns a list of those taken."""
    taken = []

    def offer(*case):
        def only(chip):
            configs = _triton_tilings.offer(*case)(chip)
            taken.append(configs[number % len(configs)])
            return (taken[-1],)

        return only

    monkeypatch.setattr(_triton, "LONG", 1)
    monkeypatch.setattr(_triton, "offer", offer)
    return taken


@on(*TRITON, slow=["triton-interpreter"])
@pytest.mark.parametrize(
    ("width", "biased", "window", "queries", "interpreted"),
    [
        (48, False, (-1, -1), 135, (0, 3, 4)),
        (16, True, (230, 70), 262, (0, 3, 5)),
        (16, False, (-1, 0), 200, (1, 2, 4)),
    ],
)
def test_the_autotuners_choices_are_right_and_give_the_same_bits(
    target, monkeypatch, width, biased, window, queries, interpreted
):
    """The long sequence has whole blocks and edges, and the short one only an edge.

    The interpreter is slow, so its cases share out the six choices.
    """
    keys = queries + 30
    cu_q = offsets([5, queries])
    cu_k = offsets([9, keys])
    inputs = [torch.randn(queries + 6, 1, width), *torch.randn(2, keys + 11, 1, width)]
    inputs = [x.bfloat16() for x in inputs]
    if biased:
        inputs.append(torch.randn(keys + 11).index_fill(0, torch.arange(9, 20), -torch.inf))

    def op(backend, q, k, v, bias=None):
        spans = cu_q.to(q.device), cu_k.to(q.device), queries, keys
        return varlen_attention(q, k, v, *spans, key_bias=bias, window_size=window, backend=backend)

    runs = []
    settings = []
    for number in range(6) if target.device == "cuda" else interpreted:
        taken = choose_configuration(monkeypatch, number)
        runs.append(results(lambda *x: op(target.backend, *x), [target.place(x) for x in inputs]))
        settings += [(config.kwargs["SPLIT"], config.kwargs["TMA"]) for config in taken]
    target.assert_ran("attention_forward", "attention_backward")
    assert target.device == "cuda" or set(settings) == {(True, False), (True, True), (False, False)}
    for run in runs[1:]:
        torch.testing.assert_close(run, runs[0], atol=0, rtol=0)
    exact = results(lambda *x: op("reference", *x), inputs, wide=True)
    for found, truth in zip(runs[0], exact, strict=True):
        assert (found - truth).norm() < 2**-7 * truth.norm()


@low_precision_on(*TRITON)
@pytest.mark.parametrize("scale", [-0.3, 0.0])
def test_a_scale_that_is_not_positive_is_right_too(target, dtype, scale):
    def op(backend, *inputs):
        return attention(*inputs, scale=scale, causal=True, backend=backend)

    def plain(q, k, v):
        scores = torch.einsum("bqhd,bkhd->bhqk", q, k) * scale
        scores = scores + torch.full((20, 20), -torch.inf, dtype=dtype).triu(1)
        return torch.einsum("bhqk,bkhd->bqhd", scores.softmax(-1), v)

    assert_agrees(target, op, list(torch.randn(3, 1, 20, 1, 16).to(dtype)), plain=plain)


@on(*TRITON)
def test_rows_that_wrong_offsets_leave_out_are_zero(target):
    """A GPU's offsets are not checked. These start late and end early, and hold more than the longest length."""
    x = torch.randn(90, 1, 16, device=target.device)
    cu = torch.tensor([3, 3, 80], dtype=torch.int32, device=target.device)
    problem = Problem(x, x, x, torch.zeros_like(x[:, 0, 0]), None, None, cu, cu, 10, 10, 1.0)
    out, lse, correction = _triton.forward(problem)
    gradients = _triton.backward(x, out, lse, correction, problem)
    for result in (out, lse.T, correction.T, *gradients):
        assert result[3:13].any()
        assert not result[:3].any()
        assert not result[70:].any()


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.names.add(operation.overloadpacket.__name__)
        return operation(*arguments, **options or {})


LAYOUTS = {
    "fused": lambda: torch.randn(2, 9, 4, 3, 24).unbind(2),
    "heads first": lambda: torch.randn(4, 2, 3, 9, 24).transpose(2, 3).unbind(),
    "cache": lambda: torch.randn(4, 2, 3, 20, 24)[..., :9, :].transpose(2, 3).unbind(),
    "shared by the batch": lambda: torch.randn(4, 1, 9, 3, 24).expand(-1, 2, -1, -1, -1).unbind(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_views_take_one_launch_forward_and_two_backward_and_nothing_else(poisoned_buffers, layout):
    q, k, v, d_out = LAYOUTS[layout]()
    problem = Problem(q, k, v, None, None, None, None, None, 9, 9, 1.0)
    poisoned_buffers()
    with _launch.recording() as launches, Operations() as operations:
        _triton.backward(d_out, *_triton.forward(problem), problem)
    assert [launch.kernel.__name__ for launch in launches] == [
        "attention_forward",
        "attention_backward_queries",
        "attention_backward_keys",
    ]
    assert operations.names == {"new_empty"}


@on(*TRITON)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_views_give_the_bits_of_their_copies(target, layout):
    def run(q, k, v, d_out):
        table = rope3d_table(torch.arange(27.0, device=q.device).view(9, 3), 24)
        problem = Problem(q, k, v, None, None, table, None, None, 9, 9, 1.0)
        result = _triton.forward(problem)
        return result, _triton.backward(d_out, *result, problem)

    views = [target.place(x)[:, :, :2] for x in LAYOUTS[layout]()]
    copies = [x.contiguous() for x in views]
    torch.testing.assert_close(run(*views), run(*copies), atol=0, rtol=0)


def test_numpy_numbers_reach_triton_as_the_plain_ones_that_it_takes():
    x = torch.empty(9, 1, 16)
    cu = offsets([9])
    numbers = np.int64(9), np.int32(9), np.float32(0.5), np.int64(3), np.int64(0)
    with _launch.recording() as launches:
        _triton.forward(Problem(x, x, x, None, None, None, cu, cu, *numbers))
    passed = *launches[0].arguments, *launches[0].constants.values()
    assert not any(isinstance(value, np.generic) for value in passed)


def forward_choices(x, chip=_tuning.HOPPER):
    length = x.shape[1]
    with _launch.recording() as launches:
        _triton.forward(Problem(x, x, x, None, None, None, None, None, length, length, 1.0))
    return launches[0].offer(chip)


def test_tma_is_offered_to_long_aligned_sequences_on_chips_that_have_it():
    def offers_tma(x, chip=_tuning.HOPPER):
        return any(config.kwargs["TMA"] for config in forward_choices(x, chip))

    wide = torch.empty(1, 1024, 2, 56, dtype=torch.bfloat16)
    assert offers_tma(wide[..., :48])
    assert offers_tma(wide[..., 8:], _tuning.BLACKWELL)
    assert not offers_tma(wide[:, :500, :, :48])
    assert not offers_tma(wide[..., 1:49])
    assert not offers_tma(wide[..., :20].contiguous())
    assert not offers_tma(wide[..., :48], 80)
    assert not offers_tma(wide[..., :48], _tuning.AMD)


def test_short_and_long_sequences_tune_apart_and_keep_the_small_tiles():
    def choices(length):
        return forward_choices(torch.empty(1, length, 1, 20, dtype=torch.bfloat16))

    def tuner(length):
        return _tuning.autotuned(_triton.attention_forward, choices(length))

    assert tuner(37) is tuner(1023)
    assert tuner(1024) is tuner(5000)
    assert tuner(1023) is not tuner(1024)
    for length in (37, 5000):
        unsplit = [config for config in choices(length) if not config.kwargs["SPLIT"]]
        tiles = [(config.kwargs["BLOCK_M"], config.kwargs["BLOCK_N"]) for config in unsplit]
        assert tiles == [(128, 64), (64, 64)]


def test_nothing_is_timed_while_a_cuda_graph_is_captured(monkeypatch):
    configs = forward_choices(torch.empty(1, 8, 1, 16, dtype=torch.bfloat16))
    tuner = _tuning.autotuned(_triton.attention_forward, configs)
    monkeypatch.setattr(tuner, "nargs", {}, raising=False)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    for capturing, timed in ((False, configs), (True, configs[:1])):
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda now=capturing: now)
        assert tuner.prune_configs({}) == list(timed)


def test_a_launch_with_tma_gets_scratch_memory_and_leaves_the_users_allocator_alone(monkeypatch):
    from triton.runtime._allocation import _allocator

    scratch = []
    monkeypatch.setattr(
        _triton, "launch", lambda *_, **__: scratch.append(_allocator.get()(256, 128, None))
    )
    users = _allocator.get()
    x = torch.empty(1, 1024, 1, 16, dtype=torch.bfloat16)
    _triton.forward(Problem(x, x, x, None, None, None, None, None, 1024, 1024, 1.0))
    assert [(memory.nbytes, memory.device) for memory in scratch] == [(256, x.device)]
    assert _allocator.get() is users
