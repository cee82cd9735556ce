"""The layers that the models share, the fused ops bound to a back end, and the packed batch."""

from ._fusing import can_fuse, is_watched
from ._layers import (
    MLP,
    Block,
    Float32Linear,
    Linear,
    Residual,
    block_linears,
    blocks,
    head_spans,
    init_truncated_normal,
    input_dtype,
    layer_norm,
    truncated_normal,
)
from ._ops import Ops
from ._packing import Packing, offsets
from ._placement import Model, parameter_count, place

__all__ = [
    "MLP",
    "Block",
    "Float32Linear",
    "Linear",
    "Model",
    "Ops",
    "Packing",
    "Residual",
    "block_linears",
    "blocks",
    "can_fuse",
    "head_spans",
    "init_truncated_normal",
    "input_dtype",
    "is_watched",
    "layer_norm",
    "offsets",
    "parameter_count",
    "place",
    "truncated_normal",
]
