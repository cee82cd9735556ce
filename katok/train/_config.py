"""The settings that every recipe shares. docs/training.md describes them."""

from dataclasses import dataclass, field
from typing import Literal

from .._base import InputError, check_range, seed_for
from ..data import DataConfig


@dataclass(frozen=True)
class OptimizerConfig:
    lr: float = 5e-5
    betas: tuple[float, float] = (0.9, 0.999)
    weight_decay: float = 1e-4
    warmup: int = 0
    schedule: Literal["cosine", "constant"] = "cosine"
    clip_norm: float = 1.0  # 0 for none
    # For the parameters whose names match a pattern; the last match holds.
    lr_scales: dict[str, float] = field(default_factory=dict)
    weight_decays: dict[str, float] = field(default_factory=dict)
    muon: tuple[
        str, ...
    ] = ()  # the matrices whose names match one of these take Muon in place of AdamW

    def __post_init__(self) -> None:
        for name in ("lr", "weight_decay", "warmup", "clip_norm"):
            check_range(name, getattr(self, name), 0)
        for beta in self.betas:
            check_range("betas", beta, 0, 1 - 1e-9)


@dataclass(frozen=True)
class RunConfig:
    recipe: str
    output: str = "runs/default"
    init: str | None = None  # a model folder to start from
    seed: int = 0
    stream: int = 0  # runs of one seed draw other batches and noise if this differs
    steps: int = 1000
    batch: int = 256  # over all ranks
    micro_batch: int | None = None  # clips a rank takes in one pass; by default its whole share
    ema_decay: float = 0.9999
    ema_warmup: bool = True
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    data: DataConfig = field(default_factory=DataConfig)

    device: str | None = None
    backend: str | None = None
    precision: Literal["bf16", "fp32"] = "fp32"
    activation_checkpointing: bool = False
    compile: bool = False
    sharding: Literal["auto", "replicate", "groups", "blocks"] = "auto"
    shard_ranks: int | None = None  # ranks that share one copy of the model; by default a node's

    log_every: int = 50
    validate_every: int = 1000
    save_every: int = 1000
    keep_checkpoints: int = 2  # 0 keeps all
    max_skipped_steps: int = 10  # non-finite steps in a row that stop the run
    tensorboard: bool = True
    export_dtype: Literal["float32", "float16", "bfloat16"] = "float32"

    def __post_init__(self) -> None:
        for name in (
            "steps",
            "batch",
            "log_every",
            "validate_every",
            "save_every",
            "max_skipped_steps",
        ):
            check_range(name, getattr(self, name), 1)
        for name in ("micro_batch", "shard_ranks"):
            if getattr(self, name) is not None:
                check_range(name, getattr(self, name), 1)
        check_range("stream", self.stream, 0)
        check_range("keep_checkpoints", self.keep_checkpoints, 0)
        check_range("ema_decay", self.ema_decay, 0, 1)

    @property
    def stream_seed(self) -> int:
        """Seeds the batches and the noise. The first weights follow from `seed` alone."""
        return seed_for(self.seed, "stream", self.stream) if self.stream else self.seed

    @property
    def data_path(self) -> str:
        if self.data.path is None:
            raise InputError("there is nothing to train on: add data.path=FOLDER")
        return self.data.path
