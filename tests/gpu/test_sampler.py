"""Sampling on a GPU, with and without its CUDA graph."""

import warnings

import pytest
import torch

from katok import Generator, KatokWarning
from katok._nn import place
from katok.generator import GeneratorConfig
from katok.generator._config import Size
from tests.gpu.support import assert_near
from tests.support import randomized

STEPS = 4


def generator_on(device, variant, dtype=None, backend=None):
    """SiT-XL's head width."""
    torch.manual_seed(0)
    sizes = {"content": Size(144, 2, 2), "prior": Size(64, 1, 1), "grid": (2, 4, 4)}
    config = GeneratorConfig(variant, classes=2, latent_channels=8, order_rows=40, **sizes)
    return place(randomized(Generator(config, backend=backend), std=0.02), device, dtype)


def drawn(generator, **options):
    """The noise comes from the host, so it is the same on any device."""
    options = {"solver": "euler", "num_steps": STEPS, "cfg_scale": 2.0} | options
    random = torch.Generator().manual_seed(0)
    return generator.draw([0, 1, 1], [30, 5, 17], generator=random, **options)


@pytest.mark.parametrize("variant", ["naive", "joint", "cascaded"])
def test_the_graph_is_replayed_and_changes_no_sample(gpu, variant, monkeypatch):
    replays = []
    replay = torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: replays.append(replay(graph)))
    generator = generator_on("cuda", variant, torch.bfloat16, "triton")
    eager = drawn(generator, cuda_graph=False)
    assert not replays
    with warnings.catch_warnings():
        warnings.simplefilter("error", KatokWarning)  # which a fallback would give
        replayed = drawn(generator)
    assert len(replays) >= STEPS
    assert_near(replayed.latents, eager.latents, 1e-3)


@pytest.mark.parametrize("variant", ["joint", "cascaded"])
def test_the_samples_are_the_cpus(gpu, variant):
    found = drawn(generator_on("cuda", variant, backend="triton"))
    expected = drawn(generator_on("cpu", variant))
    assert found.latents.is_cuda
    assert_near(found.latents, expected.latents, 2e-3)
    assert_near(found.positions, expected.positions, 2e-3)


def test_dopri5_in_bfloat16_takes_about_as_many_steps_to_the_same_place(gpu):
    exact = drawn(generator_on("cuda", "naive", backend="triton"), solver="dopri5")
    rounded = drawn(generator_on("cuda", "naive", torch.bfloat16, "triton"), solver="dopri5")
    assert rounded.evaluations <= 1.5 * exact.evaluations
    assert_near(rounded.latents, exact.latents, 0.03)
