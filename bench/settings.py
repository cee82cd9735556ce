"""The sizes at which the models are measured."""

from dataclasses import dataclass, field
from typing import Any

import torch

from katok.generator._config import GeneratorConfig, Size

from .seeded_networks import VIT_H


@dataclass(frozen=True)
class Setting:
    """The defaults are the paper's sizes, at its global batch."""

    dtype: torch.dtype = torch.bfloat16
    rounds: int = 5
    compile: bool = True  # also measure the models compiled
    tokenizer: dict[str, Any] = field(default_factory=dict)  # changes to the paper preset
    trained_layers: dict[str, int] = field(
        default_factory=dict
    )  # further changes, for the training steps
    shape: tuple[int, int, int] = (16, 256, 256)
    stage_shapes: tuple[tuple[int, int, int], ...] = (
        (16, 256, 256),
        (16, 512, 512),
        (16, 512, 512),
    )
    teacher: dict[str, int] = field(default_factory=lambda: VIT_H)
    clips: int = 256  # over all devices, as is `videos`
    videos: int = 256
    micro_batch: int = 8
    checkpointing: bool = True
    sit: Size = GeneratorConfig.content
    prior: Size = GeneratorConfig.prior
    dense_tokens: int = 1280
    evaluations: int = 50  # of each network, in sampling
    solvers: tuple[str, ...] = ("euler", "dopri5")  # from labels to videos
    loader_workers: int = 8


SETTINGS = {
    "h200": Setting(),
    # The paper's widths, and all its layers for reconstruction; fewer layers for the rest.
    "cpu": Setting(
        dtype=torch.float32,
        rounds=3,
        trained_layers={"encoder_layers": 2, "decoder_layers": 3},
        stage_shapes=((16, 128, 128), (8, 128, 208), (16, 128, 128)),
        teacher=VIT_H | {"num_hidden_layers": 1, "crop_size": 128},
        clips=1,
        videos=8,
        checkpointing=False,
        sit=Size(depth=2),
        prior=Size(192, 1, 3),
        evaluations=1,
        solvers=("euler",),
        loader_workers=2,
    ),
    # Only checks the harness.
    "small": Setting(
        dtype=torch.float32,
        rounds=1,
        compile=False,
        tokenizer={"width": 48, "heads": 2, "encoder_layers": 1, "decoder_layers": 2},
        shape=(8, 32, 48),
        stage_shapes=((8, 32, 32),) * 3,
        teacher={
            "hidden_size": 48,
            "num_attention_heads": 2,
            "num_hidden_layers": 1,
            "crop_size": 32,
        },
        clips=2,
        videos=4,
        sit=Size(48, 1, 2),
        prior=Size(24, 1, 2),
        dense_tokens=20,
        evaluations=2,
        loader_workers=0,
    ),
}
