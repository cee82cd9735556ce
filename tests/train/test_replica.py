"""Training on bfloat16 copies of the blocks' matrices gives autocast's gradients."""

import pytest
import torch

from katok import InputError
from katok.train._loading import load_config
from katok.train._replica import Replica
from katok.train._sharding import Direct, shard_ranks
from tests.train.runs import engine_for, generator_settings, tokenizer_settings


def gradients(engine, parts):
    engine.gradients(parts, 0)
    return {
        (network, name): None if weight.grad is None else weight.grad.clone()
        for network, each in engine.recipe.networks.items()
        for name, weight in each.module.named_parameters()
    }


@pytest.mark.parametrize("recipe", ["ucf101-cascaded", "stage1"])
def test_gradients_are_autocasts_over_micro_batches_and_steps(recipe, latents, tmp_path):
    changes = ("precision=bf16", "micro_batch=1", "batch=2", "optimizer.lr_scales={'*.qkv.*': 0}")
    if recipe == "stage1":
        settings = tokenizer_settings(tmp_path, None, *changes, "data.shapes=[[4,16,16]]")
    else:
        settings = generator_settings(tmp_path, latents / "cache", *changes)
    engine = engine_for(recipe, settings, randomize=True)
    parts = next(iter(engine.recipe.steps(0))).parts
    engine.step(parts, 0)  # the copies must follow the new weights
    found = gradients(engine, parts)

    ((name, network),) = engine.recipe.networks.items()
    assert isinstance(engine._holders[name], Replica)
    assert {weight.dtype for weight in network.module.parameters()} == {torch.float32}
    engine._holders[name] = Direct(network.module, engine.recipe.ranks)
    torch.testing.assert_close(found, gradients(engine, parts), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("name", "settings", "shards"),
    [
        ("ucf101-cascaded", [], 1),
        ("ucf101-cascaded", ["shard_ranks=4"], 4),
        ("ucf101-cascaded", ["sharding=groups"], 8),
        ("stage1", [], 8),
        ("stage1", ["sharding=replicate"], 1),
    ],
)
def test_generators_are_replicated_and_tokenizers_sharded_by_default(name, settings, shards):
    assert shard_ranks(load_config(name, settings), 16, node_ranks=8) == shards


def test_a_replica_cannot_be_sharded():
    with pytest.raises(InputError, match="shard_ranks=2"):
        shard_ranks(load_config("stage1", ["sharding=replicate", "shard_ranks=2"]), 8)
