"""Compiling a block once for every shape that a run will give it."""

import importlib
from typing import Any

import torch
from torch import nn

# Dynamo counts graphs by function, and allows 8. One block class serves the tokenizer, the aligner and the
# discriminator, as first, middle and last layer, in two precisions. This is Dynamo's ceiling for any function.
_MOST_GRAPHS = 256


def compile_block(block: nn.Module) -> None:
    """Replaces the block's `forward` by a compiled one, whose graphs all blocks of its kind share.

    Sizes are symbolic from the first call, since the token counts change with every step. Apply activation
    checkpointing first, so that the graph itself recomputes, and cannot choose another graph to do it.
    """
    dynamo = importlib.import_module("torch._dynamo.config")
    shapes = importlib.import_module("torch.fx.experimental._config")
    compiled = torch.compile(block.forward, fullgraph=True, dynamic=True)

    # Patched for each call, since these settings belong to a thread, and must not reach a user's own models.
    @dynamo.patch(recompile_limit=_MOST_GRAPHS, specialize_float=True)
    @shapes.patch(use_duck_shape=False)  # sizes that are equal in the first batch need not stay so
    def forward(*arguments: Any, **options: Any) -> Any:
        return compiled(*arguments, **options)

    block.forward = forward
