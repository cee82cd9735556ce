"""The tokenizer's objective: L = L1 + perceptual + KL + sparsity + alignment + adversarial."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._base import InputError, atomic_file, to_plain, warn
from ..._nn import Ops
from ..._store import (
    ALIGNER_FILE,
    assemble,
    local_model,
    locate,
    read_tensors,
    under,
    write_tensors,
)
from ...data import ClipSampler
from ...losses import (
    LPIPS,
    Aligner,
    Discriminator,
    Teacher,
    TeacherShape,
    VideoLPIPS,
    alignment_loss,
    discriminator_losses,
    generator_loss,
    l1,
    rms,
    sparsity,
)
from ...tokenizer import (
    KATok,
    TrainingOutput,
    Triple,
    read_tokenizer_config,
    stored_tokenizer_config,
    tokenizer_flops,
)
from ...video import to_float
from .. import _schedules
from .._health import Fault
from .._recipe import TRAINING_PASSES, Network, Recipe, Step, Validation, normal, uniform
from . import _memory
from ._config import TokenizerRun
from ._pca_start import start_from_pca
from ._validation import HeldOutClips
from .hand_wired import wire_linear_codec

_COLLAPSED_SHARE = 0.002  # of the patches; a gate that keeps fewer has collapsed
_AGAINST_COLLAPSE = "lower loss.sparsity, or start loss.ramp later"


class Autoencoder(nn.Module):
    """All that the main optimiser trains, behind one call, as FSDP needs."""

    def __init__(self, tokenizer: KATok, aligner: Aligner | None) -> None:
        super().__init__()
        self.tokenizer = tokenizer
        self.aligner = aligner

    def forward(
        self, video: Tensor, tau: float, **draws: Any
    ) -> tuple[TrainingOutput, Tensor | None]:
        """Gives the tokenizer's training pass, and the aligner's prediction of the teacher's features."""
        out = self.tokenizer(video, tau, **draws)
        if self.aligner is None:
            return out, None
        return out, self.aligner(out.latents, out.mask, self.tokenizer.config.grid(video.shape[2:]))


@dataclasses.dataclass
class Part:
    """One micro-batch."""

    pixels: Tensor  # uint8 (B, 3, T, H, W)
    numbers: list[int]
    reconstruction: Tensor | None = None  # left by the autoencoder's pass for the discriminator's


class _Term(NamedTuple):
    weight: float
    value: Tensor  # (B,)


class TokenizerRecipe(Recipe[TokenizerRun]):
    config_type = TokenizerRun

    @staticmethod
    def model_settings(folder: str) -> dict[str, Any]:
        return to_plain(read_tokenizer_config(locate(folder).folder))

    def open(self, fresh: bool) -> None:
        config = self.config
        data = config.data
        clips = data.clips_at(config.data_path, self.ranks)
        self.data_fingerprint = clips.fingerprint
        self._held_out = HeldOutClips(data, self.ranks) if data.validation else None
        self._open_frozen_networks()
        self._sampler = ClipSampler(clips, data, config.stream_seed)

        tokenizer = (
            self._first_tokenizer() if fresh else KATok(config.model, backend=config.backend)
        )
        tokenizer.float32_only = self._hand_wired = _is_hand_wired(config)
        self.networks = self._networks(
            tokenizer, self._teacher.shape if self._teacher else TeacherShape()
        )
        aligner = self.networks["autoencoder"].module.aligner
        if fresh and config.init and isinstance(aligner, Aligner):
            _continue_aligner(aligner, locate(config.init).folder / ALIGNER_FILE)

    def _first_tokenizer(self) -> KATok:
        """Makes the model of step 0."""
        config = self.config
        if config.init:
            return KATok.from_pretrained(
                config.init, stored_tokenizer_config(config.model), backend=config.backend
            )
        tokenizer = KATok(config.model, backend=config.backend)
        if config.model.architecture == "grid":
            start_from_pca(tokenizer, self._sampler, config.data.shapes[0])
        elif config.codec_start:
            wire_linear_codec(tokenizer, self._sampler, config.codec_start, config.data.shapes[0])
        else:
            nn.init.constant_(tokenizer.get_parameter("gate.logvar.bias"), config.gate.logvar_start)
        return tokenizer

    def _open_frozen_networks(self) -> None:
        loss = self.config.loss
        sources = self.config.pretrained
        device = self.ranks.device
        self._perceptual: dict[str, VideoLPIPS | LPIPS] = {}
        if loss.video_lpips:
            self._perceptual["video_lpips"] = VideoLPIPS(sources.s3d, "pretrained.s3d").to(device)
        if loss.lpips:
            self._perceptual["lpips"] = LPIPS(sources.vgg, "pretrained.vgg", "vgg", "train").to(
                device
            )
        for name, network in self._perceptual.items():
            for shape in self.config.data.shapes:
                if any(
                    size < smallest for size, smallest in zip(shape, network.smallest, strict=True)
                ):
                    raise InputError(
                        f"loss.{name} needs data.shapes of at least {list(network.smallest)}"
                    )
        self._teacher = (
            Teacher(sources.vjepa2, "pretrained.vjepa2").to(device) if loss.alignment else None
        )

    def _networks(self, tokenizer: KATok, teacher: TeacherShape) -> dict[str, Network]:
        config = self.config
        aligner = None
        if config.loss.alignment:
            aligner = Aligner(
                config.model, teacher, config.loss.alignment_layers, Ops(config.backend)
            )
        autoencoder = Autoencoder(tokenizer, aligner)
        networks = {
            "autoencoder": Network(autoencoder, config.optimizer, float32=tokenizer.float32_only)
        }
        if config.gan.weight:
            discriminator = Discriminator(tokenizer.encoder, config.gan.layers)
            networks["discriminator"] = Network(discriminator, config.gan.optimizer, float32=True)
        return networks

    def sketch(self) -> tuple[dict[str, Network], float]:
        return self._networks(KATok(self.config.model), TeacherShape()), _memory.activation_bytes(
            self.config
        )

    def frozen_bytes(self) -> float:
        return _memory.frozen_bytes(self.config)

    def model_config(self) -> dict[str, Any]:
        return stored_tokenizer_config(self.config.model)

    def steps(self, first: int) -> Iterator[Step]:
        config = self.config
        steps = range(first, config.steps)
        pin = self.ranks.device.type == "cuda"
        for batch in self._sampler.batches(config.batch, self.ranks, steps, pin=pin):
            yield Step(
                [Part(batch.pixels[cut], batch.numbers[cut]) for cut in self.cuts()], batch.skipped
            )

    def losses(self, network: str, part: Part, step: int) -> tuple[Tensor, dict[str, Tensor]]:
        video = to_float(part.pixels.to(self.ranks.device, non_blocking=True))
        if network == "discriminator":
            return self._discriminator_losses(video, part, step)
        return self._autoencoder_losses(video, part, step)

    def _autoencoder_losses(
        self, video: Tensor, part: Part, step: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        config = self.config
        weights = config.loss
        grid = config.model.grid(video.shape[2:])
        tau = _schedules.temperature(step, *config.gate.tau, config.gate.tau_steps)
        draws = self._draws(part, config.model.registers + math.prod(grid))
        out, features = self.networks["autoencoder"].module(video, tau, **draws)

        # Reconstruction. L1 is logged even where it has no weight.
        for_l1 = out.reconstruction if weights.l1 else out.reconstruction.detach()
        terms = {"l1": _Term(weights.l1, l1(for_l1, video))}
        if weights.rms:
            terms["rms"] = _Term(weights.rms, rms(out.reconstruction, video))
        for name, distance in self._perceptual.items():
            terms[name] = _Term(getattr(weights, name), distance(out.reconstruction, video))

        # Regularisation of the mask and the latents.
        ramp = _schedules.ramp(step, *weights.ramp)
        terms["sparsity"] = _Term(
            weights.sparsity * ramp, sparsity(out.mask, config.model.registers)
        )
        terms["kl"] = _Term(weights.kl * ramp, out.kl.sum(1))
        if self._teacher:
            terms["alignment"] = _Term(
                weights.alignment, alignment_loss(features, self._teacher(video))
            )

        # The adversary.
        if config.gan.weight:
            weight = config.gan.weight * _schedules.ramp(step, 0, config.gan.ramp_steps)
            discriminator = self.networks["discriminator"].module
            terms["adversarial"] = _Term(
                weight, generator_loss(discriminator, video, out.reconstruction)
            )
            part.reconstruction = out.reconstruction.detach()

        loss = torch.stack([term.weight * term.value for term in terms.values()]).sum(0)
        return loss, {name: term.value for name, term in terms.items()} | self._gate_metrics(
            out, grid
        )

    def _gate_metrics(self, out: TrainingOutput, grid: Triple) -> dict[str, Tensor]:
        """Gives what a hard gate would keep, and the arithmetic that this step took."""
        model = self.config.model
        keep, drop = out.logits[:, model.forced :].unbind(-1)
        kept_patches = (keep >= drop).sum(1)
        decoded_rows = (out.mask > 0).sum(1).float()
        return {
            "tokens": kept_patches + model.forced,
            "kept_share": kept_patches / math.prod(grid),
            "flops": TRAINING_PASSES * tokenizer_flops(model, grid, decoded_rows),
        }

    def _draws(self, part: Part, rows: int) -> dict[str, Any]:
        """Draws the noise of the tokenizer's training pass, as its keyword arguments."""
        config = self.config
        randoms = self.randoms("gate", part.numbers)
        gumbel = -torch.log(-torch.log(uniform(randoms, rows, 2).clamp_min(1e-30)))
        if not config.gate.gumbel:
            gumbel = torch.zeros_like(gumbel)
        noise, corruption = normal(randoms, 2, rows, config.model.latent_channels).unbind(1)
        latent_noise = None
        if config.loss.latent_noise:
            latent_noise = (uniform(randoms) * config.loss.latent_noise, corruption)
        return {
            "gumbel": gumbel,
            "noise": noise,
            "latent_noise": latent_noise,
            "scale_latents": config.gate.scale_latents,
        }

    def _discriminator_losses(
        self, video: Tensor, part: Part, step: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        gan = self.config.gan
        discriminator = self.networks["discriminator"].module
        noise = normal(self.randoms("penalty", part.numbers), 2, *video.shape[1:]).transpose(0, 1)
        assert part.reconstruction is not None
        terms = discriminator_losses(
            discriminator, video, part.reconstruction, noise, gan.gamma, gan.epsilon
        )
        weight = gan.discriminator_weight * _schedules.ramp(step, 0, gan.ramp_steps)
        return weight * torch.stack(list(terms.values())).sum(0), terms

    def faults(self) -> list[Fault]:
        collapse = Fault(
            name="collapsed",
            values=("kept_share", "sparsity"),
            shows=self._has_collapsed,
            limit=self.config.gate.max_collapsed_steps,
            problem="the gate kept only the registers",
            advice=_AGAINST_COLLAPSE,
        )
        return [collapse] if collapse.limit else []

    def _has_collapsed(self, step: int, hard_share: float, soft_share: float) -> bool:
        """Before the sparsity loss begins, an undecided gate may lean a little against every patch."""
        undecided = step <= self.config.loss.ramp[0] and soft_share >= _COLLAPSED_SHARE
        return hard_share < _COLLAPSED_SHARE and not undecided

    def review(self, step: int, metrics: Mapping[str, float]) -> str | None:
        if self._has_collapsed(step, metrics["kept_share"], metrics["sparsity"]):
            return f"the gate has collapsed, and keeps only the registers; {_AGAINST_COLLAPSE}"
        return None

    def _tokenizer(self, weights: Mapping[str, Tensor]) -> KATok:
        make = functools.partial(KATok, self.config.model, backend=self.config.backend)
        tokenizer = assemble(make, under("tokenizer.", weights), "the run")
        tokenizer.float32_only = self._hand_wired
        return tokenizer

    def validate(self, weights: Mapping[str, Tensor]) -> Validation | None:
        if self._held_out is None:
            return None
        with self.autocast():
            return self._held_out.score(self._tokenizer(weights).to(self.ranks.device))

    def export(self, weights: Mapping[str, Tensor], folder: Path) -> None:
        self._tokenizer(weights).save_pretrained(folder, dtype=self.config.export_dtype)
        if aligner := under("aligner.", weights):
            with atomic_file(folder / ALIGNER_FILE) as temporary:
                write_tensors(temporary, aligner)


def _is_hand_wired(config: TokenizerRun) -> bool:
    """Tells whether the run began from hand-set weights, also when it is being resumed."""
    if config.model.architecture != "paper" or config.model.slab_group != 2:
        return False
    if config.init:
        return bool(local_model(config.init)) and KATok.from_pretrained(config.init).float32_only
    return config.codec_start is not None


def _continue_aligner(aligner: Aligner, file: Path) -> None:
    """Loads the aligner that the last stage left, if it fits."""
    weights = read_tensors(file) if file.exists() else {}
    found = {name: tensor.shape for name, tensor in weights.items()}
    wanted = {name: tensor.shape for name, tensor in aligner.state_dict().items()}
    if found == wanted:
        aligner.load_state_dict(weights)
    else:
        warn(f"{file} is missing or does not fit, so the alignment decoder starts anew")
