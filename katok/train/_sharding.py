"""Compiling, activation checkpointing and FSDP2, applied to a network from outside."""

import contextlib
import functools
import math
import os
import warnings

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor
from torch.utils.checkpoint import checkpoint

from .._base import InputError, Ranks
from .._nn import Block, blocks
from ._compiling import compile_block
from ._config import RunConfig

_GROUPS = 4  # of each stack of blocks, with `sharding: groups`


def sharding_of(config: RunConfig) -> str:
    """A generator's step is short, so sharding it would leave the GPU waiting for the host."""
    if config.sharding == "replicate" and (config.shard_ranks or 1) > 1:
        raise InputError(f"sharding=replicate does not go with shard_ranks={config.shard_ranks}")
    if config.sharding != "auto":
        return config.sharding
    return "replicate" if config.recipe == "generator" and not config.shard_ranks else "blocks"


def shard_ranks(config: RunConfig, ranks: int, node_ranks: int | None = None) -> int:
    """Gives how many ranks share one copy of the model."""
    if sharding_of(config) == "replicate":
        return 1
    node_ranks = node_ranks or int(os.environ.get("LOCAL_WORLD_SIZE", ranks))
    shards = config.shard_ranks or min(ranks, node_ranks)
    if ranks % shards:
        raise InputError(f"shard_ranks={shards} must divide the {ranks} ranks")
    return shards


def make_mesh(config: RunConfig, ranks: Ranks) -> DeviceMesh | None:
    """Shards within a node, where links are fast, and replicates across nodes."""
    if ranks.size == 1 or sharding_of(config) == "replicate":
        return None
    shards = shard_ranks(config, ranks.size)
    if shards == ranks.size:
        return init_device_mesh(ranks.device.type, (shards,))
    return init_device_mesh(
        ranks.device.type, (ranks.size // shards, shards), mesh_dim_names=("replicate", "shard")
    )


def wrap_blocks(module: nn.Module, config: RunConfig) -> None:
    for block in blocks(module):
        if config.activation_checkpointing:
            # Blocks draw no noise, so there is no random state to keep.
            block.forward = functools.partial(
                checkpoint, block.forward, use_reentrant=False, preserve_rng_state=False
            )
        if config.compile:
            compile_block(block)


def shard(module: nn.Module, config: RunConfig, mesh: DeviceMesh, *, half: bool) -> None:
    """With `half`, blocks are gathered in bfloat16. The rest, and all gradient sums, stay in float32."""
    policy = MixedPrecisionPolicy(
        torch.bfloat16 if half else None, torch.float32, cast_forward_inputs=False
    )
    for stack in module.modules():
        layers: list[nn.Module] = [each for each in stack.children() if isinstance(each, Block)]
        size = math.ceil(len(layers) / _GROUPS) if sharding_of(config) == "groups" else 1
        for first in range(0, len(layers), max(1, size)):
            unit = layers[first : first + size]
            fully_shard(unit if len(unit) > 1 else unit[0], mesh=mesh, mp_policy=policy)
    empty = {parameter for parameter in module.parameters() if not parameter.numel()}
    fully_shard(module, mesh=mesh, ignored_params=empty)
    # FSDP warns against changing such outputs in place, which no block or loss does.
    warnings.filterwarnings(
        "ignore", r"FSDP2-wrapped module \(.*FSDP(Autoencoder|Generator|\w+Block)\) returned a view"
    )


class Direct:
    """A network whose own parameters take the gradients: sharded by FSDP, or in float32 on one rank."""

    def __init__(self, module: nn.Module, ranks: Ranks) -> None:
        self._module = module
        self.averaged_over = ranks.size  # FSDP takes the ranks' mean

    def computing(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext()

    def prepare(self, last: bool) -> None:
        """Ranks talk only in the last pass of a step."""
        if isinstance(self._module, FSDPModule):
            self._module.set_requires_gradient_sync(last)

    def backward(self, loss: Tensor) -> None:
        loss.backward()


def local(x: Tensor) -> Tensor:
    """Gives this rank's part of a tensor, sharing its memory."""
    return (x.to_local() if isinstance(x, DTensor) else x).detach()


def unsharded(x: Tensor) -> Tensor:
    """Gives the whole of a tensor. Every rank must call this."""
    return (x.full_tensor() if isinstance(x, DTensor) else x).detach()


def shard_like(x: Tensor, sharded: Tensor) -> Tensor:
    """Cuts from a whole tensor the part that this rank holds of `sharded`. Ranks need not talk for this."""
    if not isinstance(sharded, DTensor):
        return x
    return distribute_tensor(
        x, sharded.device_mesh, sharded.placements, src_data_rank=None
    ).to_local()


def whole(x: Tensor) -> Tensor:
    """Gives a copy of the whole of a tensor, on the host. Every rank must call this."""
    return unsharded(x).to("cpu", copy=True)
