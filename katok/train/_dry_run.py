"""What a run would need, without reading its data or allocating its weights."""

import math
import os

import torch

from .._base import Ranks, to_yaml
from .._nn import parameter_count
from ._config import RunConfig
from ._loading import RECIPES, stored_config
from ._recipe import FLOAT32_BYTES, Network, Recipe
from ._sharding import sharding_of

_GB = 1e9
_STATE_COPIES = 4  # a weight, its gradient, and Adam's two moments
_NODE_RANKS = 8


def describe(config: RunConfig, ranks: int | None = None) -> str:
    """Gives the resolved config as YAML, with the parameter counts and the memory estimate as comments."""
    with torch.device("meta"):
        recipe = RECIPES[config.recipe](config, Ranks(torch.device("meta")))
        networks, clip_bytes = recipe.sketch()
    ranks = ranks or int(os.environ.get("WORLD_SIZE", "1"))
    comments = _parameters(networks) + _memory(recipe, networks, clip_bytes, ranks)
    return to_yaml(stored_config(config)) + "\n".join(f"# {line}" for line in comments)


def _parameters(networks: dict[str, Network]) -> list[str]:
    lines = ["parameters:"]
    for name, network in networks.items():
        counts = {part: parameter_count(module) for part, module in network.module.named_children()}
        parts = ", ".join(f"{part} {count:,}" for part, count in counts.items() if count)
        lines.append(f"  {name}: {parameter_count(network.module):,} ({parts})")
    return lines


def _memory(
    recipe: Recipe, networks: dict[str, Network], clip_bytes: float, ranks: int
) -> list[str]:
    config = recipe.config
    is_whole = ranks == 1 or sharding_of(config) == "replicate"
    shards = 1 if is_whole else config.shard_ranks or min(ranks, _NODE_RANKS)
    share = math.ceil(config.batch / ranks)
    clips_a_pass = min(share, config.micro_batch or share)

    weights = [FLOAT32_BYTES * parameter_count(network.module) for network in networks.values()]
    ema = weights[0]
    state = (_STATE_COPIES * sum(weights) + ema) / shards
    if clips_a_pass < share and shards > 1:  # gradients accumulate unsharded
        state += sum(weights)
    if is_whole and config.precision == "bf16":  # the blocks' working copies
        state += weights[0] / 2
    frozen = recipe.frozen_bytes()
    activations = clips_a_pass * clip_bytes
    loader = config.data.loader_bytes(share)

    total = (state + frozen + activations) / _GB
    return [
        f"estimated memory a device, on {ranks} rank(s) that each take {clips_a_pass} clip(s) a pass: {total:.1f} GB",
        f"  weights, gradients, optimiser and EMA: {state / _GB:.1f} GB",
        f"  frozen networks: {frozen / _GB:.1f} GB",
        f"  activations: {activations / _GB:.1f} GB",
        f"reading video takes up to {loader / _GB:.1f} GB of host memory a rank, and no /dev/shm",
    ]
