"""The tokenizer recipe's settings. The defaults are the paper's, once its schedules have ended."""

from dataclasses import dataclass, field

from ..._base import InputError, check_range
from ...tokenizer import TokenizerConfig
from .._config import OptimizerConfig, RunConfig


@dataclass(frozen=True)
class LossConfig:
    """Weights. A loss of weight 0 is not computed, and needs no network."""

    l1: float = 1.0
    rms: float = 0.0
    video_lpips: float = 0.1
    lpips: float = 0.0
    sparsity: float = 0.01
    kl: float = 1e-7
    alignment: float = 0.5
    alignment_layers: int = 2
    latent_noise: float = 0.2  # the largest level
    ramp: tuple[int, int] = (0, 0)  # the steps over which sparsity and KL rise from zero

    def __post_init__(self) -> None:
        for name in ("l1", "rms", "video_lpips", "lpips", "sparsity", "kl", "alignment"):
            check_range(name, getattr(self, name), 0)
        check_range("latent_noise", self.latent_noise, 0, 1)
        check_range("alignment_layers", self.alignment_layers, 1)
        check_range("ramp's start", self.ramp[0], 0, self.ramp[1])


@dataclass(frozen=True)
class GateConfig:
    tau: tuple[float, float] = (0.1, 0.1)  # first and last
    tau_steps: int = 0
    gumbel: bool = True  # false leaves a plain softmax
    scale_latents: bool = True
    logvar_start: float = 0.0  # the bias of the log-variance, in a model with random weights
    max_collapsed_steps: int = 1000  # in a row, that stop the run; 0 lets it go on

    def __post_init__(self) -> None:
        check_range("tau", min(self.tau), 1e-6)
        check_range("max_collapsed_steps", self.max_collapsed_steps, 0)


@dataclass(frozen=True)
class GanConfig:
    weight: float = 0.0  # of the generator's loss; 0 for no discriminator
    discriminator_weight: float = 1.0
    ramp_steps: int = 2000
    gamma: float = 0.25
    epsilon: float = 1e-3
    layers: tuple[int, ...] = (3, 9, 11)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)

    def __post_init__(self) -> None:
        check_range("weight", self.weight, 0)
        check_range("epsilon", self.epsilon, 1e-9)


@dataclass(frozen=True)
class PretrainedConfig:
    """Paths or hub ids."""

    s3d: str | None = None
    vjepa2: str | None = None
    vgg: str | None = None  # image LPIPS trains on VGG


@dataclass(frozen=True)
class CodecStartConfig:
    """Starts from a linear codec that is wired into the blocks by hand, as `tiny-v1` did."""

    clips: int = 1024
    threshold: float = 4e-4  # a token starts as kept if it removes this much squared error a pixel

    def __post_init__(self) -> None:
        check_range("clips", self.clips, 1)
        check_range("threshold", self.threshold, 1e-9)


@dataclass(frozen=True)
class TokenizerRun(RunConfig):
    model: TokenizerConfig = field(default_factory=TokenizerConfig)
    loss: LossConfig = field(default_factory=LossConfig)
    gate: GateConfig = field(default_factory=GateConfig)
    gan: GanConfig = field(default_factory=GanConfig)
    pretrained: PretrainedConfig = field(default_factory=PretrainedConfig)
    codec_start: CodecStartConfig | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.codec_start and self.model.architecture != "paper" and not self.init:
            raise InputError("codec_start is for the paper's architecture")
        for shape in (*self.data.shapes, self.data.validation_shape or self.data.shapes[0]):
            try:
                self.model.grid(shape)
            except InputError as error:
                raise InputError(f"data.shapes: {error}") from None
