"""scaled_dot_product_attention and patch_sdpa, against PyTorch's own."""

import itertools
import threading
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.bias import causal_lower_right
from torch.nn.functional import scaled_dot_product_attention as imported_by_name
from torch.utils.checkpoint import checkpoint

import katok_kernels as K
from katok_kernels.integrations import _reasons, _speed
from tests.kernels.support import FASTEST_CPU, TRITON, on, results

LOWEST = torch.finfo(torch.float32).min
REAL = torch.tensor([[1, 1, 1, 1, 1, 1], [0, 1, 1, 0, 1, 0], [0, 0, 0, 0, 0, 0]]).bool()[
    :, None, None
]
BIAS = torch.where(REAL, torch.linspace(-1, 1, 6), -torch.inf)
cpu = on(FASTEST_CPU)
backends = on(FASTEST_CPU, "reference", *TRITON, slow=["triton-interpreter"])


def qkv(query=(3, 4, 5, 8), key=(3, 4, 6, 8), value=None):
    return [torch.randn(query), torch.randn(key), torch.randn(value or key)]


def assert_is_pytorchs(target, inputs, passed_on=None, **options):
    """The function and the patch give PyTorch's outputs and gradients, on our kernels unless a reason is named."""
    inputs = [target.place(x) for x in inputs]
    options = {name: target.place(value) for name, value in options.items()}

    def run(function, **more):
        torch.manual_seed(0)  # for dropout
        return results(lambda *x: function(*x, **options, **more), inputs)

    with sdpa_kernel(
        SDPBackend.MATH if passed_on is None else list(SDPBackend.__members__.values())[1:]
    ):
        expected = run(F.scaled_dot_product_attention)
    torch.testing.assert_close(
        run(K.scaled_dot_product_attention, backend=target.backend), expected
    )
    if (
        passed_on is None
        and target.backend != "reference"
        and inputs[0].numel()
        and inputs[1].numel()
    ):
        target.assert_ran("attention_forward", "attention_backward")
    with torch.enable_grad(), K.patch_sdpa(target.backend) as calls:
        torch.manual_seed(0)
        out = F.scaled_dot_product_attention(
            *(x.detach().requires_grad_() for x in inputs), **options
        )
    torch.testing.assert_close(out.cpu(), expected[0])
    assert (calls.fused, calls.passed_on) == ((0, {passed_on: 1}) if passed_on else (1, {}))


@backends
@pytest.mark.parametrize(
    "shapes",
    [((4, 3, 8), (4, 6, 8)), ((4, 4, 3, 8), (4, 4, 6, 8)), ((4, 3, 8), (4, 4, 6, 8))],
    ids=str,
)
def test_the_forms_of_pytorchs_own_samples(target, shapes):
    for is_causal, dropout_p, enable_gqa in itertools.product(
        [True, False], [0.0, 0.5], [True, False]
    ):
        reason = _reasons.DROPOUT if dropout_p else None
        assert_is_pytorchs(
            target,
            qkv(*shapes),
            reason,
            is_causal=is_causal,
            dropout_p=dropout_p,
            enable_gqa=enable_gqa,
        )


FUSED = {
    "two axes": (((5, 8), (6, 8)), {}),
    "five axes": (((2, 3, 2, 5, 8), (2, 1, 2, 6, 8)), {"attn_mask": BIAS}),
    "one key head": (((3, 4, 5, 8), (1, 1, 6, 8)), {}),
    "one query head": (((3, 1, 5, 8), (3, 4, 6, 8)), {}),
    "grouped": (((3, 4, 5, 8), (3, 2, 6, 8)), {"enable_gqa": True, "attn_mask": REAL}),
    "wider values": (((3, 4, 5, 8), (3, 4, 6, 8), (3, 4, 6, 13)), {}),
    "narrower values": (((3, 4, 5, 8), (3, 4, 6, 8), (3, 4, 6, 3)), {"scale": -0.3}),
    "causal, more queries": (((3, 4, 9, 8), (3, 4, 6, 8)), {"is_causal": True}),
    "no queries": (((3, 4, 0, 8), (3, 4, 6, 8)), {}),
    "no keys": (((3, 4, 5, 8), (3, 4, 0, 8)), {}),
    "a mask for each of three axes' batch": (((3, 5, 8), (3, 6, 8)), {"attn_mask": REAL[:, 0]}),
    "one mask for the batch": ((), {"attn_mask": REAL[1, 0]}),
    "one value for all keys": ((), {"attn_mask": BIAS[..., :1]}),
    "bias": ((), {"attn_mask": BIAS}),
    "lowest float": ((), {"attn_mask": BIAS.clamp_min(LOWEST)}),
    "expanded": ((), {"attn_mask": REAL.expand(3, 4, 5, 6)}),
}


@backends
@pytest.mark.parametrize("name", FUSED)
def test_these_calls_run_on_our_kernels(target, name):
    shapes, options = FUSED[name]
    assert_is_pytorchs(target, qkv(*shapes), **options)


@cpu
@pytest.mark.parametrize("mask", [REAL, BIAS], ids=["bool", "float"])
@pytest.mark.parametrize("repeats", [(1, 4, 1, 1), (1, 1, 5, 1), (1, 4, 5, 1)], ids=str)
def test_padding_that_is_written_out_in_full_is_found_on_a_cpu(target, mask, repeats):
    assert_is_pytorchs(target, qkv(), attn_mask=mask.repeat(repeats))


def one_entry_differs():
    mask = REAL.repeat(1, 4, 5, 1)
    mask[0, 2, 3, 1] = False
    return mask


PASSED_ON = {
    "general mask": (_reasons.GENERAL_MASK, (), {"attn_mask": torch.arange(30.0).view(5, 6).sin()}),
    "a mask for each head": (
        _reasons.GENERAL_MASK,
        (),
        {"attn_mask": torch.arange(24.0).view(4, 1, 6).sin()},
    ),
    "one entry differs": (_reasons.GENERAL_MASK, (), {"attn_mask": one_entry_differs()}),
    "wide head": (_reasons.HEAD_WIDTH, ((1, 1, 2, 260), (1, 1, 3, 260)), {}),
    "other value heads": (
        _reasons.ARGUMENTS,
        ((3, 8, 5, 8), (3, 2, 6, 8), (3, 4, 6, 8)),
        {"enable_gqa": True},
    ),
}


@cpu
@pytest.mark.parametrize("name", PASSED_ON)
def test_these_calls_go_to_pytorch(target, name):
    reason, shapes, options = PASSED_ON[name]
    assert_is_pytorchs(target, qkv(*shapes), reason, **options)
    assert not target.ran


@cpu
def test_float64_and_a_mask_of_a_subclass_go_to_pytorch(target):
    assert_is_pytorchs(target, [x.double() for x in qkv()], _reasons.DTYPE)
    inputs = qkv()
    expected = F.scaled_dot_product_attention(*inputs, torch.ones(5, 6).tril(1).bool())
    with K.patch_sdpa("cpu") as calls:
        torch.testing.assert_close(
            F.scaled_dot_product_attention(*inputs, causal_lower_right(5, 6)), expected
        )
    assert calls.passed_on == {_reasons.TENSOR_TYPE: 1}


@cpu
def test_a_learned_mask_gets_each_of_its_gradients(target):
    assert_is_pytorchs(target, [*qkv(), torch.randn(3, 1, 1, 6)])
    assert_is_pytorchs(target, [*qkv(), torch.zeros(3, 1, 5, 6)], _reasons.GENERAL_MASK)
    assert_is_pytorchs(target, [*qkv(), torch.zeros(6).expand(3, 4, 5, 6)], _reasons.GENERAL_MASK)


@pytest.mark.parametrize(
    ("shapes", "options"),
    [
        (((3, 4, 5, 8), (3, 2, 6, 8)), {}),
        (((3, 4, 5, 8), (3, 3, 6, 8)), {"enable_gqa": True}),
        (((3, 4, 5, 8), (2, 4, 6, 8)), {}),
        (((3, 4, 5, 8), (3, 4, 6, 7)), {}),
        (((8,), (8,)), {}),
        ((), {"attn_mask": REAL.long()}),
        ((), {"attn_mask": REAL[..., :4]}),
        ((), {"attn_mask": REAL[None].expand(2, -1, -1, -1, -1)}),
        (((3, 5, 8), (3, 6, 8)), {"attn_mask": REAL[:, 0], "is_causal": True}),
    ],
)
def test_wrong_arguments_get_pytorchs_own_error(shapes, options):
    with pytest.raises(RuntimeError) as theirs:
        F.scaled_dot_product_attention(*qkv(*shapes), **options)
    with pytest.raises(RuntimeError) as ours:
        K.scaled_dot_product_attention(*qkv(*shapes), **options, backend="cpu")
    assert str(ours.value) == str(theirs.value)


def test_a_wrong_back_end_is_refused_even_where_pytorch_would_take_the_call():
    with pytest.raises(ValueError, match="backend must be one of"):
        K.scaled_dot_product_attention(*qkv(), dropout_p=0.5, backend="fast")
    with pytest.raises(ValueError, match="backend must be one of"), K.patch_sdpa("fast"):
        pass


def test_the_result_has_pytorchs_memory_layout():
    for q in (
        torch.randn(3, 4, 5, 8),
        torch.randn(3, 5, 4, 8).transpose(1, 2),
        torch.randn(3, 5, 8),
    ):
        ours = K.scaled_dot_product_attention(q, q, q, backend="cpu")
        assert ours.stride() == F.scaled_dot_product_attention(q, q, q).stride()


@cpu
def test_autocast_takes_mixed_dtypes_as_pytorch_does(target):
    q, k, v = qkv()
    exact = F.scaled_dot_product_attention(q, k, v, BIAS)
    with torch.autocast("cpu", torch.bfloat16):
        theirs = F.scaled_dot_product_attention(q, k.bfloat16(), v, BIAS)
        ours = K.scaled_dot_product_attention(q, k.bfloat16(), v, BIAS, backend="cpu")
    assert ours.dtype == theirs.dtype == torch.bfloat16
    assert (ours - exact).abs().max() <= 2 * (theirs - exact).abs().max()
    target.assert_ran("attention_forward")


def outcome(*inputs, **options):
    """Where a call runs with no back end named."""
    with K.patch_sdpa() as calls:
        F.scaled_dot_product_attention(*inputs, **options)
    return "fused" if calls.fused else next(iter(calls.passed_on))


def test_with_no_back_end_named_the_faster_one_runs(monkeypatch):
    monkeypatch.setattr(_speed, "_processor", lambda: "avx512")
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"amx_bf16": True})
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    narrow = torch.randn(1, 4, 512, 64)
    wide = torch.randn(1, 2, 512, 192)
    assert outcome(narrow, narrow, narrow) == "fused"
    assert outcome(narrow[:, :, :1], narrow, narrow) == _reasons.SHAPE_SPEED
    assert outcome(*torch.randn(3, 256, 4, 16, 64)) == "fused"
    assert outcome(*torch.randn(3, 1, 4, 64, 64)) == _reasons.SHAPE_SPEED
    assert outcome(*[narrow.bfloat16()] * 3) == _reasons.DTYPE_SPEED
    assert outcome(wide, wide, wide) == _reasons.SHAPE_SPEED
    assert outcome(wide, wide, wide, is_causal=True) == "fused"
    assert outcome(wide, wide, wide, attn_mask=torch.arange(512)[None] < 256) == "fused"
    with sdpa_kernel(SDPBackend.MATH):
        assert outcome(narrow, narrow, narrow) == _reasons.DERIVATIVES
    monkeypatch.setattr(_speed, "_processor", lambda: "portable")
    assert outcome(narrow, narrow, narrow) == _reasons.DEVICE


@cpu
def test_pytorchs_layout_is_read_and_written_with_no_copy(target):
    q, k, v = (x.requires_grad_() for x in qkv())
    cache = torch.randn(2, 3, 4, 9, 8)
    with torch.profiler.profile() as profile:
        out = K.scaled_dot_product_attention(q, k, v, backend=target.backend)
        gradients = torch.autograd.grad(out, (q, k, v), out)
        K.scaled_dot_product_attention(q, *cache[..., :6, :], backend=target.backend)
    assert all(x.is_contiguous() for x in (out, *gradients))
    assert not {"aten::clone", "aten::_to_copy"} & {event.name for event in profile.events()}
    target.assert_ran("attention_forward", "attention_backward")


def test_on_a_gpu_only_masked_calls_are_taken_unless_a_back_end_is_named():
    x = SimpleNamespace(shape=(1, 4, 512, 64), is_cuda=True)
    assert _speed.quick_reason(x, x, masked=False) == _reasons.GPU_SPEED
    assert _speed.quick_reason(x, x, masked=True) is None


def test_the_patch_holds_for_its_own_block_and_thread_alone():
    inputs = qkv()
    with pytest.raises(KeyError), K.patch_sdpa("cpu") as calls:
        imported_by_name(query=inputs[0], key=inputs[1], value=inputs[2])
        other = threading.Thread(target=F.scaled_dot_product_attention, args=inputs)
        other.start()
        other.join()
        raise KeyError
    F.scaled_dot_product_attention(*inputs)
    assert repr(calls) == "SdpaCalls(fused=1, passed_on={})"


@cpu
def test_the_patch_reaches_into_pytorchs_own_modules(target):
    layer = torch.nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0, batch_first=True)

    def run(x):
        return layer(x, src_key_padding_mask=~REAL[:2, 0, 0])

    inputs = [torch.randn(2, 6, 16)]
    expected = results(run, inputs)
    with K.patch_sdpa("cpu") as calls:
        torch.testing.assert_close(results(run, inputs), expected)
    assert calls.fused == 1
    target.assert_ran("attention_backward")


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_recomputes_on_our_kernels(reentrant):
    def loss(*inputs):
        return F.scaled_dot_product_attention(*inputs).sin().sum()

    q, k, v = (x.requires_grad_() for x in qkv())
    (expected,) = torch.autograd.grad(loss(q, k, v), k)
    with K.patch_sdpa("cpu") as calls:
        checkpoint(loss, q, k, v, use_reentrant=reentrant).backward()
    torch.testing.assert_close(k.grad, expected)
    assert calls.fused == 2


def with_three_masks(q, k, v):
    masks = REAL.expand(-1, -1, 5, -1), REAL.repeat(1, 1, 5, 1), q[0, 0, :, :6] > 0
    return [
        F.scaled_dot_product_attention(q, k[:, :2], v[:, :2], mask, enable_gqa=True)
        for mask in masks
    ]


@cpu
@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
def test_a_compiled_model_follows_the_patch_and_counts_each_run(target, compiler, poisoned_buffers):
    poisoned_buffers()
    torch.compiler.reset()
    compiled = torch.compile(with_three_masks, fullgraph=True, backend=compiler)
    inputs = qkv()
    expected = results(compiled, inputs)
    for stance in ("default", "fail_on_recompile"):
        with torch.compiler.set_stance(stance), K.patch_sdpa("cpu") as calls:
            for _ in range(3):
                torch.testing.assert_close(results(compiled, inputs), expected)
        assert (calls.fused, calls.passed_on) == (6, {_reasons.GENERAL_MASK: 3})
    target.assert_ran("attention_forward", "attention_backward")
    target.ran.clear()
    results(compiled, inputs)
    assert not target.ran


@cpu
@pytest.mark.slow
def test_the_patch_may_be_opened_inside_a_compiled_function(target, poisoned_buffers):
    def patched(*inputs):
        with K.patch_sdpa("cpu"):
            return with_three_masks(*inputs)

    poisoned_buffers()
    torch.compiler.reset()
    inputs = qkv()
    compiled = torch.compile(patched, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(results(compiled, inputs), results(with_three_masks, inputs))
    target.assert_ran("attention_forward", "attention_backward")


@cpu
@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", None])
def test_the_function_compiles_once_for_all_lengths(target, backend, poisoned_buffers):
    def run(function, q, k, v, **options):
        return function(q, k, v, is_causal=True, enable_gqa=True, **options)

    poisoned_buffers()
    torch.compiler.reset()
    ours = torch.compile(run, fullgraph=True, dynamic=True, backend="aot_eager")
    for length, stance in ((400, "default"), (530, "fail_on_recompile")):
        inputs = qkv((2, 8, length, 32), (2, 4, length + 7, 32))
        with torch.compiler.set_stance(stance):
            found = results(
                lambda *x: ours(K.scaled_dot_product_attention, *x, backend=backend), inputs
            )
        expected = results(lambda *x: run(F.scaled_dot_product_attention, *x), inputs)
        torch.testing.assert_close(found, expected, atol=5e-5, rtol=1e-5)
    if backend:
        target.assert_ran("attention_forward", "attention_backward")
