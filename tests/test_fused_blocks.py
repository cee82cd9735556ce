"""Each kind of block gives the same results fused on a CPU, and stands back for whoever watches its layers."""

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from katok._nn import Linear, Ops, Packing, block_linears, blocks, place
from katok.generator._config import Size
from katok.generator._sit import Condition, Inputs, SiT
from katok_kernels.linear import _cpu
from tests.support import GRID, randomized, small_tokenizer

pytestmark = pytest.mark.usefixtures("fast_matmul")

TOKENIZERS = {"paper": {}, "positions": {"latent_positions": True, "slab_group": 2}, "grid": GRID}
every_model = pytest.mark.parametrize("kind", [*TOKENIZERS, "sit"])


def build(kind, backend=None):
    """Gives a model, and a function that runs it on two samples of different lengths."""
    torch.manual_seed(0)
    if kind == "sit":
        model = randomized(SiT(Size(24, 2, 2), 4, Inputs(3, False), Ops(backend)))
        counts = torch.tensor([3, 8])
        given = (
            torch.randn(11, 4),
            Packing.of(counts, "cpu"),
            Condition(torch.rand(2), counts % 3, counts),
        )
        return model, lambda: model(*given)
    model = small_tokenizer(backend, **TOKENIZERS[kind])
    video = torch.rand(2, 3, 8, 16, 24)
    keep = torch.rand(2, 2, 2, 3) < 0.6
    return model, lambda: model.decode(model.encode(video, keep=keep))


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.fixture
def fused(monkeypatch):
    """Lists the fused norms that ran."""
    calls = []
    moments = _cpu.moments
    monkeypatch.setattr(_cpu, "moments", lambda *given: calls.append(given) or moments(*given))
    return calls


@every_model
@torch.no_grad()
def test_fused_blocks_agree_with_the_reference(kind, fused):
    expected = build(kind, "reference")[1]()
    assert not fused
    assert_close(build(kind)[1](), expected)
    assert len(fused) == {"paper": 7, "positions": 7, "grid": 12, "sit": 4}[kind]


@every_model
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@torch.no_grad()
def test_half_weights_compute_in_float32_on_a_chip_without_their_arithmetic(
    kind, dtype, chip, fused
):
    chip()
    model, run = build(kind)
    place(model, "cpu", dtype)
    found = run()
    assert fused
    assert block_linears(model)[0].weight.dtype == dtype
    place(model, "cpu", torch.float32)
    assert torch.equal(found, run())


@every_model
@pytest.mark.parametrize("feature", ["avx512_bf16", "amx_bf16"])
@torch.no_grad()
def test_a_chip_with_bfloat16_arithmetic_gets_bfloat16_to_multiply(
    kind, feature, chip, monkeypatch
):
    chip(feature)
    monkeypatch.setenv("KATOK_CPU_ISA", "portable")  # or attention would run the real instruction
    model, run = build(kind)
    place(model, "cpu", torch.bfloat16)
    multiplied = []
    plain = nn.functional.linear

    def spy(x, weight, bias=None):
        multiplied.append((x.dtype, weight.data_ptr()))
        return plain(x, weight, bias)

    monkeypatch.setattr(nn.functional, "linear", spy)
    run()
    called = [
        layer
        for layer in block_linears(model)
        if (torch.bfloat16, layer.weight.data_ptr()) in multiplied
    ]
    # The last decoder block multiplies only a part of its latents' matrix.
    assert len(called) == len(block_linears(model)) - (kind in ("paper", "positions"))


@every_model
@pytest.mark.parametrize("way", ["hook", "pre-hook", "global hook", "forward", "subclass"])
@torch.no_grad()
def test_a_watched_layer_is_called(kind, way, request):
    model, run = build(kind)
    expected = run()
    seen = []
    layers = [block_linears(blocks(model)[number])[-1] for number in (0, -1)]

    class Adapted(Linear):
        def forward(self, x):
            seen.append(self)
            return super().forward(x)

    def note(layer, *_):
        if layer in layers:
            seen.append(layer)

    if way == "global hook":
        request.addfinalizer(nn.modules.module.register_module_forward_hook(note).remove)
    for layer in layers:
        if way == "hook":
            layer.register_forward_hook(note)
        elif way == "pre-hook":
            layer.register_forward_pre_hook(note)
        elif way == "forward":
            layer.forward = lambda x, layer=layer: note(layer) or Linear.forward(layer, x)
        elif way == "subclass":
            layer.__class__ = Adapted
    assert_close(run(), expected)
    assert seen == layers


def test_a_frozen_model_passes_its_inputs_gradient_on():
    def gradient(backend):
        model = build("paper", backend)[0].requires_grad_(False)
        video = torch.rand(1, 3, 4, 16, 16, requires_grad=True)
        return torch.autograd.grad(model.encoder(video).square().mean(), video)

    assert_close(gradient(None), gradient("reference"))


@every_model
@torch.no_grad()
def test_the_flop_counter_sees_every_linear_layer(kind):
    def counted(backend):
        with FlopCounterMode(display=False) as counter:
            build(kind, backend)[1]()
        counts = counter.get_flop_counts()["Global"]
        return sum(
            flops
            for op, flops in counts.items()
            if str(op) in ("aten.mm", "aten.addmm", "katok.matmul")
        )

    assert counted(None) == counted("reference") > 0


@pytest.mark.slow
@every_model
@torch.no_grad()
def test_blocks_with_half_weights_compile_whole(kind, chip):
    chip()
    model, run = build(kind)
    place(model, "cpu", torch.bfloat16)
    expected = run()
    torch.compiler.reset()
    for block in blocks(model):
        block.compile(fullgraph=True, backend="eager")
    assert_close(run(), expected)


@pytest.mark.parametrize("kind", ["paper", "grid", "sit"])
def test_every_layer_can_be_wrapped_as_an_adapter_would(kind):
    model, run = build(kind)
    with torch.no_grad():
        expected = run()
    layers = block_linears(model)
    called = []
    for name, layer in list(model.named_modules()):
        if layer in layers:
            adapter = nn.Sequential(layer)
            adapter.register_forward_hook(lambda *_: called.append(1))
            model.set_submodule(name, adapter)
    with torch.no_grad():
        assert_close(run(), expected)
    assert len(called) == len(layers)
