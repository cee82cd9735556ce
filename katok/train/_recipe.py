"""What the trainer needs from a recipe."""

import abc
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._base import Ranks, random_for
from ._config import OptimizerConfig, RunConfig
from ._health import Fault

Config = TypeVar("Config", bound=RunConfig)

FLOAT32_BYTES = 4
TRAINING_PASSES = 3  # a backward pass takes twice the arithmetic of the forward one
# Rows of a block's width: two norms, q, k and v, q and k again, and two results.
_ATTENTION_ACTIVATIONS = 9


class Network(NamedTuple):
    """A module with an optimiser of its own. The first one of a recipe has an EMA, and is the one exported."""

    module: nn.Module
    optimizer: OptimizerConfig
    float32: bool = False  # keep its weights out of bfloat16


class Step(NamedTuple):
    """One rank's work for a step."""

    parts: Sequence[Any]  # micro-batches; every rank has as many
    skipped: Sequence[str] = ()  # why clips were passed over


class Validation(NamedTuple):
    metrics: dict[str, float]
    picture: Tensor | None = None  # uint8 (3, 1, H, W)


class Recipe(abc.ABC, Generic[Config]):
    """Turns batches into losses. Making one allocates its networks and no more; `open` reads data and weights."""

    config_type: ClassVar[type[RunConfig]]
    networks: dict[str, Network]
    data_fingerprint: str  # of the training set; `open` sets both

    def __init__(self, config: Config, ranks: Ranks) -> None:
        self.config = config
        self.ranks = ranks

    @staticmethod
    @abc.abstractmethod
    def model_settings(folder: str) -> dict[str, Any]:
        """The `model` section for a run that starts from this folder."""

    @abc.abstractmethod
    def open(self, fresh: bool) -> None:
        """Checks all that the run will need and makes `networks`. Unless `fresh`, a checkpoint follows."""

    @abc.abstractmethod
    def sketch(self) -> tuple[dict[str, Network], float]:
        """For a dry run: the networks, and the bytes of activations that a pass holds for one clip."""

    @abc.abstractmethod
    def steps(self, first: int) -> Iterator[Step]: ...

    @abc.abstractmethod
    def losses(self, network: str, part: Any, step: int) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss (B,) that trains this network, and values (B,) to log. `flops` among them gives utilisation."""

    @abc.abstractmethod
    def export(self, weights: Mapping[str, Tensor], folder: Path) -> None:
        """Writes a model folder from the first network's whole state dict."""

    @abc.abstractmethod
    def model_config(self) -> dict[str, Any]:
        """The exported folder's config. Checkpoints hold it too."""

    def frozen_bytes(self) -> float:
        """For a dry run: the weights of the pretrained networks."""
        return 0.0

    def validate(self, weights: Mapping[str, Tensor]) -> Validation | None:
        """Every rank calls this, with the same weights."""
        return None

    def faults(self) -> list[Fault]:
        """What stops the run if it lasts, beside a loss that is not finite."""
        return []

    def review(self, step: int, metrics: Mapping[str, float]) -> str | None:
        """A warning about the values just logged."""
        return None

    def autocast(self) -> contextlib.AbstractContextManager:
        return torch.autocast(
            self.ranks.device.type, torch.bfloat16, enabled=self.config.precision == "bf16"
        )

    def randoms(self, purpose: str, numbers: Sequence[int]) -> list[torch.Generator]:
        """A generator for each sample, so that its noise is the same in whichever batch and on whichever rank."""
        return [
            random_for(self.config.stream_seed, purpose, number, device=self.ranks.device)
            for number in numbers
        ]

    def cuts(self) -> list[slice]:
        """Cuts a rank's share of a step into micro-batches."""
        share = self.config.batch // self.ranks.size
        size = self.config.micro_batch or share
        return [slice(start, start + size) for start in range(0, share, size)]


def block_activation_bytes(
    config: RunConfig, rows: int, layer_rows: int, width: int, mlp_width: int
) -> float:
    """Estimates what blocks hold for the backward pass, for `rows` over all layers and `layer_rows` in the largest."""
    value_bytes = 2 if config.precision == "bf16" else FLOAT32_BYTES
    residual_stream = FLOAT32_BYTES * width
    row = 2 * residual_stream + value_bytes * (_ATTENTION_ACTIVATIONS * width + 2 * mlp_width)
    if config.activation_checkpointing:
        # Each layer's input with its pending update, and one layer's activations and gradients.
        return (residual_stream + value_bytes * width) * rows + 2 * row * layer_rows
    return row * rows


def uniform(randoms: Sequence[torch.Generator], *shape: int) -> Tensor:
    return torch.stack(
        [torch.rand(shape, generator=random, device=random.device) for random in randoms]
    )


def normal(randoms: Sequence[torch.Generator], *shape: int) -> Tensor:
    return torch.stack(
        [torch.randn(shape, generator=random, device=random.device) for random in randoms]
    )
