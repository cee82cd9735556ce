"""What evaluation, and the next stage, read from a training run."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from .._base import InputError
from .._nn import place
from .._store import assemble, config_values, locate
from ..generator import Generator, read_generator_config
from . import _checkpoints
from ._checkpoints import Record

# The resolved config, in a run's folder and in its exported model's.
TRAINING_CONFIG = "training.yaml"


def checkpoints_of(run: Path) -> list[Path]:
    if not (found := _checkpoints.complete(run)):
        raise InputError(f"{run} is not a training run with checkpoints")
    return found


def generators(
    run: Path, device: torch.device, dtype: torch.dtype, backend: str | None
) -> Iterator[tuple[Record, Generator]]:
    """Gives the EMA generator of each checkpoint, oldest first."""
    for checkpoint in checkpoints_of(run):
        record = _checkpoints.record_of(checkpoint)
        make = functools.partial(Generator, read_generator_config(record.model), backend=backend)
        # A checkpoint leaves out the tensors that have no elements.
        with torch.device("meta"):
            shapes = {name: tensor.shape for name, tensor in make().state_dict().items()}
        empty = {name: torch.empty(shape) for name, shape in shapes.items() if not shape.numel()}
        weights = empty | _checkpoints.averaged_weights(checkpoint, "generator")
        yield record, place(assemble(make, weights, checkpoint), device, dtype)


def training_settings(model: str) -> dict[str, Any]:
    """Gives the config that a model was trained with, or nothing if its folder does not say."""
    path = locate(model).folder / TRAINING_CONFIG
    return config_values(path) if path.exists() else {}


def sparsity_weight(model: str) -> float | None:
    """Gives the lambda that a tokenizer was trained with, if its folder says."""
    loss = training_settings(model).get("loss")
    weight = loss.get("sparsity") if isinstance(loss, dict) else None
    return float(weight) if isinstance(weight, int | float) else None
