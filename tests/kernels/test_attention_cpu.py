"""The paths that the C++ attention takes by shape, by the size of the scores, and by the processor."""

import functools

import pytest
import torch
import torch.nn.functional as F

from katok_kernels import _chip, attention, rope3d_table, varlen_attention
from katok_kernels.attention import _cpu
from tests.kernels.support import CPU_BUILDS, assert_agrees, offsets, on, results, strided

every_build = on(*CPU_BUILDS)


def with_options(**options):
    def op(backend, q, k, v, bias=None):
        return attention(q, k, v, key_bias=bias, return_lse=True, backend=backend, **options)

    return op


@every_build
@pytest.mark.parametrize("queries", [1, 2, 4, 8])
def test_few_queries_agree_with_the_reference(target, queries):
    q = strided(2, queries, 6, 20)
    k, v = torch.randn(2, 2, 3, 37, 20).transpose(2, 3)
    bias = torch.randn(2, 37).masked_fill(torch.rand(2, 37) < 0.3, -torch.inf)
    bias[1] = -torch.inf
    rope = tuple(rope3d_table(torch.randn(length, 3), 20) for length in (queries, 37))
    assert_agrees(target, with_options(), [q, k.contiguous(), v.contiguous()])
    assert_agrees(target, with_options(rope=rope), [q, k, v, bias])
    assert_agrees(target, with_options(causal=True, window_size=(18, -1)), [q, k, v, bias])
    assert_agrees(target, with_options(causal=True), [q, k[:, :1], v[:, :1]])
    target.assert_ran("attention_forward")


@every_build
def test_few_packed_queries_leave_removed_keys_and_spare_rows_alone(target):
    q = torch.randn(5, 2, 128)
    k, v = torch.randn(2, 42, 2, 128)
    bias = torch.zeros(42).index_fill(0, torch.tensor([3]), -torch.inf)

    def op(backend, q, k, v, bias):
        cu = offsets([1, 0, 2, 1]), offsets([17, 4, 20, 0])
        return varlen_attention(
            q, k, v, *cu, 2, 20, key_bias=bias, return_lse=True, backend=backend
        )

    assert_agrees(target, op, [q, k, v, bias])
    expected = op("cpu", q, k, v, bias)
    k[3] = v[3] = k[41] = v[41] = torch.nan
    torch.testing.assert_close(op("cpu", q, k, v, bias), expected, atol=0, rtol=0)


@every_build
@pytest.mark.parametrize("length", [9, 17, 40, 49, 65, 97])
def test_every_width_of_the_last_panel_agrees_with_the_reference(target, length):
    assert_agrees(target, with_options(), torch.randn(3, 2, length, 2, 28))


@every_build
@pytest.mark.parametrize("score", [30.0, 47.0, 49.0, 140.0])
@pytest.mark.parametrize("value", [1.0, 1e-30, 1e30])
def test_scores_on_either_side_of_the_safe_bound_keep_their_precision(target, score, value):
    """Every score is near `score` or its negative, in base 2, where the weights have no maximum taken off."""
    k = F.normalize(1 + 0.05 * torch.randn(1, 50, 1, 16), dim=-1)
    q = F.normalize(1 + 0.05 * torch.randn(1, 20, 1, 16), dim=-1) * score * 0.6931
    q[:, ::2] *= -1
    v = value * torch.randn(1, 50, 1, 16)
    found = attention(q, k, v, scale=1.0, backend="cpu")
    exact = attention(q.double(), k.double(), v.double(), scale=1.0, backend="reference")
    torch.testing.assert_close(found.double() / value, exact / value, atol=2e-5, rtol=0)


@every_build
def test_a_window_of_low_biases_does_not_underflow(target):
    bias = torch.cat([torch.zeros(1, 5), torch.full((1, 35), -100.0)], dim=1)
    assert_agrees(target, with_options(window_size=(2, 2)), [*torch.randn(3, 1, 40, 1, 8), bias])


@every_build
def test_huge_scores_give_a_few_queries_weights_that_add_up_to_one(target):
    q = 1e4 * torch.randn(1, 2, 1, 32)
    k = 1e4 * torch.randn(1, 9, 1, 32)
    v = torch.randn(1, 9, 1, 32, requires_grad=True)
    attention(q, k, v, backend="cpu").sum().backward()
    torch.testing.assert_close(v.grad.sum(1), torch.full((1, 1, 32), 2.0))


@every_build
@pytest.mark.parametrize(
    ("width", "options"), [(48, {}), (72, {"causal": True}), (8, {"scale": -3.0})], ids=str
)
def test_pairs_of_bfloat16_are_within_twice_pytorchs_error(target, width, options, monkeypatch):
    """Builds without the instruction emulate it."""
    if _cpu.isa() == "avx512" and not _chip.has("avx512_bf16"):
        pytest.skip("this processor has no AVX512-BF16")
    op = with_options(**options)
    bias = torch.randn(2, 91).masked_fill(torch.rand(2, 91) < 0.2, -torch.inf)
    inputs = [*(torch.randn(2, n, 2, width).bfloat16() for n in (70, 91, 91)), bias]
    monkeypatch.setattr(_cpu, "_multiplies_bfloat16", lambda: False)
    in_float32, lse = op("cpu", *inputs)
    monkeypatch.setattr(_cpu, "_multiplies_bfloat16", lambda: True)
    in_pairs, paired_lse = op("cpu", *inputs)
    assert not torch.equal(in_pairs, in_float32)  # its weights are rounded
    torch.testing.assert_close(paired_lse, lse, atol=2e-5, rtol=1e-6)

    def textbook(q, k, v, bias):
        scale = options.get("scale", width**-0.5)
        scores = torch.einsum("bqhd,bkhd->bhqk", q, k) * scale + bias[:, None, None].to(q.dtype)
        if options.get("causal"):
            scores = scores.masked_fill(torch.ones(70, 91).triu(22).bool(), -torch.inf)
        return torch.einsum("bhqk,bkhd->bqhd", scores.softmax(-1), v)

    assert_agrees(target, lambda *x: op(*x)[0], inputs, plain=textbook)


@on(CPU_BUILDS[0])
def test_with_amx_the_automatic_choice_hands_half_precision_inference_to_pytorch(
    target, monkeypatch
):
    q = torch.randn(150, 4, 16).bfloat16()
    k, v = torch.randn(2, 150, 2, 16).bfloat16()
    cu = offsets([70, 0, 9, 66]), offsets([80, 5, 0, 64])
    calls = [
        lambda **options: varlen_attention(q, k, v, *cu, 70, 80, **options),
        lambda **options: attention(q[None], k[None], v[None], **options),
    ]
    expected = [call() for call in calls]
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"amx_bf16": True})
    target.ran.clear()
    torch.testing.assert_close([call() for call in calls], expected, atol=1e-2, rtol=0)
    assert "katok_attention_forward" not in target.ran

    ours = [
        lambda: calls[0](backend="cpu"),
        lambda: calls[0](causal=True),
        lambda: calls[0](key_bias=torch.zeros(150)),
        lambda: results(attention, [q[None], k[None], v[None]]),
    ]
    for call in ours:
        target.ran.clear()
        call()
        target.assert_ran("attention_forward")


@on(*CPU_BUILDS, slow=CPU_BUILDS[:-1])
@pytest.mark.parametrize("width", [72, 128])
@pytest.mark.parametrize("window", [(-1, -1), (250, 30)], ids=["whole", "window"])
def test_gradients_over_several_spans_of_queries_agree_with_the_reference(target, width, window):
    q = torch.randn(1, 450, 2, width)
    k, v = torch.randn(2, 1, 470, 1, width)
    assert_agrees(target, with_options(window_size=window), [q, k, v])
    target.assert_ran("attention_backward")


@every_build
@pytest.mark.parametrize("queries", [1, 40])
def test_a_call_that_keeps_no_lse_gives_the_same_bits(target, queries):
    q = torch.randn(2, queries, 3, 22)
    k, v = torch.randn(2, 2, 50, 3, 22)
    with_lse, _ = attention(q, k, v, return_lse=True, backend="cpu")
    assert torch.equal(attention(q, k, v, backend="cpu"), with_lse)
    assert target.ran.count("katok_attention_forward") == 2


def test_heads_that_a_thread_takes_whole_give_the_bits_of_those_that_threads_share(request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    cu = offsets([700, 3, 600])
    inputs = list(torch.randn(3, 1303, 2, 8))
    found = []
    for threads in (1, 2, 8):
        torch.set_num_threads(threads)
        found.append(results(lambda *x: varlen_attention(*x, cu, cu, 700, 700), inputs))
    assert all(map(torch.equal, found[0], found[1]))
    assert all(map(torch.equal, found[0], found[2]))
