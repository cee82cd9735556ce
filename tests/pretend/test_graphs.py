"""Sampling replays the networks' calls as CUDA graphs, and goes on without them where they fail."""

import pytest
import torch

from katok import Generator, KatokWarning
from katok.generator._config import GeneratorConfig, Size
from tests.support import randomized


def small(variant):
    size = Size(12, 1, 1, 1.0)
    config = GeneratorConfig(
        variant, size, size, 3, order_rows=16, latent_channels=4, grid=(1, 2, 3)
    )
    return randomized(Generator(config)).to("cuda")


def draw(model, **options):
    options = {"solver": "euler", "num_steps": 5, "previews": 2} | options
    samples = model.draw([0, 2], [4, 7], generator=torch.Generator().manual_seed(0), **options)
    return [x.cpu() for x in (samples.latents, samples.previews[0].latents)]


@pytest.mark.parametrize(
    ("variant", "solver"), [("cascaded", "heun"), ("joint", "euler"), ("naive", "dopri5")]
)
def test_graphs_give_the_eager_result(pretend_gpu, variant, solver):
    model = small(variant)
    expected = draw(model, solver=solver, cuda_graph=False)
    assert "graph" not in pretend_gpu.launches
    eager = pretend_gpu.launches["attention_forward"]

    pretend_gpu.clear()
    torch.testing.assert_close(draw(model, solver=solver), expected, atol=0, rtol=0)
    assert pretend_gpu.launches["attention_forward"] == (2 if variant == "cascaded" else 1)
    assert pretend_gpu.launches["graph"] == eager


def test_a_call_that_cannot_be_captured_falls_back_with_a_warning(pretend_gpu):
    model = small("naive")
    expected = draw(model)
    seen = []
    model.content.register_forward_hook(lambda _, __, out: seen.append(float(out.sum())))
    with pytest.warns(KatokWarning, match="without a CUDA graph.*capturing"):
        torch.testing.assert_close(draw(model), expected, atol=0, rtol=0)
    assert len(seen) == 7


def test_a_graph_that_gives_another_result_is_not_used(pretend_gpu, monkeypatch):
    model = small("naive")
    expected = draw(model)
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda _: None)
    with pytest.warns(KatokWarning, match="first replay differs"):
        torch.testing.assert_close(draw(model), expected, atol=0, rtol=0)
