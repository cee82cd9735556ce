"""`compile=true` gives the eager gradients, and compiles nothing after the first step."""

import itertools

import pytest
import torch

from tests.train.runs import engine_for, generator_settings, tokenizer_settings

pytestmark = pytest.mark.slow

STEPS = 5


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that are compiled. They are traced forward and backward, but Inductor is left out."""
    found = []
    compile_ = torch.compile

    def backend(graph, inputs):
        found.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(torch, "compile", lambda f, **more: compile_(f, backend=backend, **more))
    torch.compiler.reset()
    with torch._dynamo.config.patch(recompile_limit=1):  # a small model must pass the limit too
        yield found
        assert torch._dynamo.config.recompile_limit == 1


def step_of(engine, parts, step):
    """Gives the gradients by name, and the bytes of activations kept for the backward pass."""
    kept = []

    def keep(x):
        if not isinstance(x, torch.nn.Parameter):
            kept.append(x.nbytes)
        return x

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        engine.gradients(parts, step)
    module = next(iter(engine.recipe.networks.values())).module
    gradients = {name: x.grad for name, x in module.named_parameters() if x.grad is not None}
    return gradients, sum(kept)


def train_both(name, settings, graphs, *, checkpointing, tolerance):
    """Trains compiled beside eager. Gives each step's first part, and the count of graphs after it."""
    eager = engine_for(name, [*settings, "activation_checkpointing=false"], randomize=True)
    options = "compile=true", f"activation_checkpointing={str(checkpointing).lower()}"
    compiled = engine_for(name, [*settings, *options], randomize=True)
    parts = []
    counts = []
    for step, work in enumerate(itertools.islice(eager.recipe.steps(0), STEPS)):
        expected, eager_bytes = step_of(eager, work.parts, step)
        found, compiled_bytes = step_of(compiled, work.parts, step)
        for key, gradient in expected.items():
            assert (found[key] - gradient).norm() <= tolerance * gradient.norm(), key
        if checkpointing:
            assert compiled_bytes < 0.6 * eager_bytes
        parts.append(work.parts[0])
        counts.append(len(graphs))
    assert not compiled.step(work.parts, STEPS)["skipped"]
    return parts, counts


def test_a_stage_of_many_shapes_with_alignment_and_checkpointing(graphs, frozen_networks, tmp_path):
    shapes = "data.shapes=[[8,32,32],[4,16,24],[12,24,16],[4,32,16]]"
    losses = "loss.video_lpips=0", "loss.alignment_layers=1"
    how = "gate.tau=[0.1,0.1]", "precision=bf16", "batch=2"
    settings = tokenizer_settings(tmp_path, frozen_networks, shapes, *losses, *how)
    parts, counts = train_both("stage2", settings, graphs, checkpointing=True, tolerance=1e-2)
    assert len({part.pixels.shape for part in parts}) >= 3

    # The encoder's block, the decoder's first and last, and the aligner's.
    assert counts == [4] * STEPS


def test_a_generator_whose_packed_length_changes_with_every_step(graphs, latents, tmp_path):
    settings = generator_settings(tmp_path, latents / "cache")
    parts, counts = train_both(
        "ucf101-cascaded", settings, graphs, checkpointing=False, tolerance=1e-4
    )
    assert len({len(part.tokens.values) for part in parts}) >= 3

    # The content network's first block and its later ones, and the prior's only block.
    assert counts == [3] * STEPS
