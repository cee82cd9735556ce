"""The steps that a CPU fuses with a linear layer, against the same steps one by one."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F

from katok_kernels import rope3d, rope3d_table
from katok_kernels.linear import HeadNorm, PerSample, _mlp, fused_linear, fused_mlp, mlp, norm_of
from tests.kernels.support import CPU_BUILDS, assert_agrees, on, strided

every_build = on(*CPU_BUILDS)
one_build = on("cpu-portable")


def gelu(x):
    return F.gelu(x, approximate="tanh")


def layer(inputs, outputs):
    return torch.randn(outputs, inputs) / inputs**0.5, torch.randn(outputs)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@every_build
@pytest.mark.parametrize(("inputs", "outputs"), [(3, 5), (300, 403)])
def test_each_step_agrees_with_pytorch(target, inputs, outputs):
    x = strided(2, 7, inputs) + 1
    weights = layer(inputs, outputs)
    factor, residual = strided(2, 2, 7, outputs)

    found = fused_linear(norm_of(x), *weights, activation="gelu", factor=factor, residual=residual)
    assert_close(
        found, residual + factor * gelu(F.linear(F.layer_norm(x, (inputs,), eps=1e-6), *weights))
    )

    found = fused_linear(norm_of(x, eps=0.5, centred=False), *weights, activation="abs")
    assert_close(found, F.linear(F.rms_norm(x, (inputs,), eps=0.5), *weights).abs())

    x = x.flatten(0, 1)
    sample = torch.randint(3, (14,))
    shift, scale = torch.randn(3, 2 * inputs).chunk(2, dim=1)
    gate = torch.randn(3, outputs)
    modulated = norm_of(x, (PerSample(shift, sample), PerSample(scale, sample)))
    expected = F.layer_norm(x, (inputs,), eps=1e-6) * (1 + scale[sample]) + shift[sample]
    found = fused_linear(modulated, *weights, factor=PerSample(gate, sample))
    assert_close(found, gate[sample] * F.linear(expected, *weights))
    target.assert_ran("matmul", "row_moments")


@every_build
@pytest.mark.parametrize(
    ("heads", "width", "turned"), [(2, 8, True), (9, 48, True), (7, 72, False), (3, 256, True)]
)
def test_heads_are_normed_rotated_and_put_in_their_places(target, heads, width, turned):
    x = torch.randn(2, 7, 260)
    weights = layer(260, heads * width)
    gain = torch.randn(width)
    rope = rope3d_table(torch.randn(7, 3), width) if turned else None
    places = torch.randperm(20)[:14]
    out = torch.zeros(20, heads * width)
    fused_linear(x, *weights, heads=HeadNorm(gain, rope), out=out, places=places)

    projected = F.linear(x, *weights).unflatten(-1, (heads, width))
    expected = rope3d(projected, rope, norm_weight=gain, backend="reference").view(14, -1)
    assert_close(out, torch.zeros_like(out).index_copy(0, places, expected))
    target.assert_ran("matmul")


def plain_or_fused_mlp(backend, x, *weights):
    if backend == "reference":
        return F.linear(gelu(F.linear(x, *weights[:2])), *weights[2:])
    return mlp(x, weights[:2], weights[2:])


@every_build
@pytest.mark.parametrize("rows", [0, 5, 23])
def test_the_mlp_agrees_with_pytorch_in_any_number_of_parts(target, monkeypatch, rows):
    monkeypatch.setattr(_mlp, "_CACHED_VALUES", 8 * 70)
    x = strided(rows, 9)
    up = layer(9, 70)
    down = layer(70, 9)
    assert_agrees(target, plain_or_fused_mlp, [x, *up, *down])

    gate = PerSample(torch.randn(2, 9), torch.randint(2, (rows,)))
    update = plain_or_fused_mlp(
        "reference", F.layer_norm(x, (9,), eps=1e-6) + gate.values[gate.sample], *up, *down
    )
    modulated = norm_of(x, (gate, gate._replace(values=torch.zeros(2, 9))))
    assert_close(fused_mlp(modulated, up, down, gate), x + gate.values[gate.sample] * update)
    assert ("katok_matmul" in target.ran) == bool(rows)


@one_build
@pytest.mark.parametrize("moving", range(5))
def test_one_input_of_the_mlp_alone_gets_its_gradient(target, moving):
    inputs = [torch.randn(5, 4), *layer(4, 6), *layer(6, 4)]
    leaf = inputs[moving].requires_grad_()
    assert_close(
        *(
            torch.autograd.grad(plain_or_fused_mlp(way, *inputs).sum(), leaf)
            for way in ("cpu", "reference")
        )
    )


def test_the_mlp_saves_one_hidden_layer():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.shape), lambda _: None):
        mlp(torch.randn(5, 4, requires_grad=True), layer(4, 6), layer(6, 4))
    assert saved.count((5, 6)) == 1


def test_threads_of_python_may_multiply_at_once():
    weight = torch.randn(200, 200)
    inputs = torch.randn(16, 100, 200)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: fused_linear(x, weight), inputs))
    assert torch.equal(torch.stack(found), fused_linear(inputs, weight))


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("residual", {"residual": torch.zeros(4, 6)}),
        ("factor", {"factor": torch.zeros(5, 6).double()}),
        ("sample", {"factor": PerSample(torch.zeros(2, 6), torch.arange(5))}),
        ("gain", {"heads": HeadNorm(torch.zeros(4), None)}),
        ("rope", {"heads": HeadNorm(torch.zeros(6), torch.zeros(5, 4, 2))}),
        ("out", {"out": torch.zeros(4, 6)}),
        ("places", {"out": torch.zeros(4, 6), "places": torch.arange(5)}),
    ],
)
def test_what_would_reach_outside_a_tensor_is_refused_by_name(name, steps):
    with pytest.raises(ValueError, match=f"^{name} "):
        fused_linear(torch.zeros(5, 3), torch.zeros(6, 3), **steps)
