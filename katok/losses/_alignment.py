"""Representation alignment with a frozen V-JEPA 2."""

import dataclasses
import math
from typing import Any

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from .._base import InputError, one_line, require
from .._nn import Ops, Packing, init_truncated_normal
from .._store import find_folder
from ..tokenizer import Decoder, TokenizerConfig, Triple, soft_attention_mask
from ._frozen import IMAGENET, fastest_precision, frozen, standardized


@dataclasses.dataclass(frozen=True)
class TeacherShape:
    """The size of the teacher's features. The defaults are ViT-H's."""

    width: int = 1280
    side: int = 16  # tokens each way
    tubelet: int = 2  # frames a token


class Teacher(nn.Module):
    """The frozen encoder of V-JEPA 2."""

    def __init__(self, source: str | None, setting: str) -> None:
        super().__init__()
        how = f"set {setting} to facebook/vjepa2-vith-fpc64-256, or to a folder that holds a copy of it"
        transformers = require("transformers", "train")

        def check(config: dict[str, Any]) -> None:
            if config.get("model_type", "vjepa2") != "vjepa2":
                raise InputError(f"{source} holds a {config['model_type']}, not V-JEPA 2: {how}")

        folder = find_folder(source, "V-JEPA 2", how, stem="model", check=check)
        transformers.logging.disable_progress_bar()
        try:
            options = {"local_files_only": True, "use_safetensors": True, "dtype": torch.float32}
            model, report = transformers.VJEPA2Model.from_pretrained(
                folder, output_loading_info=True, **options
            )
        except Exception as error:  # transformers passes on the errors of several libraries
            raise InputError(
                f"{folder} is not a V-JEPA 2 folder ({one_line(error)[:200]}): {how}"
            ) from error
        if missing := sorted(
            name for name in report["missing_keys"] if name.startswith("encoder.")
        ):
            raise InputError(f"{folder} lacks V-JEPA 2's {missing[0]}: {how}")
        config = model.config
        self.encoder = model.encoder
        self._pixels = config.crop_size
        self.shape = TeacherShape(
            config.hidden_size, config.crop_size // config.patch_size, config.tubelet_size
        )
        frozen(self)

    @torch.no_grad()
    def forward(self, video: Tensor) -> Tensor:
        """(B, 3, T, H, W) in [-1, 1] -> (B, T / tubelet * side * side, width)."""
        frames = standardized(video, *IMAGENET).transpose(1, 2)
        if frames.shape[-2:] != (self._pixels, self._pixels):
            resized = F.interpolate(
                frames.flatten(0, 1), self._pixels, mode="bilinear", antialias=True
            )
            frames = resized.unflatten(0, frames.shape[:2])
        with fastest_precision(frames):
            return self.encoder(pixel_values_videos=frames).last_hidden_state


class Aligner(nn.Module):
    """The auxiliary decoder and its 3D pixel-shuffle projector, which predict the teacher's features."""

    def __init__(
        self, config: TokenizerConfig, teacher: TeacherShape, layers: int, ops: Ops
    ) -> None:
        super().__init__()
        if config.patch[0] > 1 and config.patch[0] % teacher.tubelet:
            raise InputError(
                f"alignment needs a patch of 1 frame or a multiple of {teacher.tubelet}"
            )
        self._side = teacher.side
        self._shuffle = max(1, config.patch[0] // teacher.tubelet)
        decoder_config = dataclasses.replace(
            config,
            architecture="paper",
            latent_positions=config.needs_positions,
            decoder_layers=layers,
            decoder_patch=config.patch,
        )
        self.decoder = Decoder(decoder_config, ops)
        narrow = math.ceil(config.width / self._shuffle)
        self.bottleneck = nn.Sequential(
            nn.LayerNorm(config.width), nn.Linear(config.width, narrow * self._shuffle), nn.GELU()
        )
        self.output = nn.Linear(narrow, teacher.width)
        init_truncated_normal(self)

    def forward(self, latents: Tensor, mask: Tensor, grid: Triple) -> Tensor:
        """Ungated latents (B, L, Z) and their mask (B, L) -> features on the teacher's grid."""
        mask = mask.detach()  # or this loss would push every mask towards 1

        # Dropped rows stay, silenced by their bias. Counting them would make the host wait for the device.
        batch, rows = mask.shape
        packing = Packing.of(torch.full((batch,), rows, device="cpu"), mask.device)
        values = (latents * mask[..., None]).flatten(0, 1)
        key_bias = soft_attention_mask(mask.flatten())
        query_grid = (grid[0], self._side, self._side)
        coarse = self.bottleneck(self.decoder(values, packing, grid, query_grid, key_bias))
        return self.output(
            rearrange(coarse, "b (t n) (s c) -> b (t s n) c", t=grid[0], s=self._shuffle)
        )


def alignment_loss(predicted: Tensor, target: Tensor) -> Tensor:
    """Gives one minus the mean cosine similarity, (B,), of features (B, N, C)."""
    return 1 - F.cosine_similarity(predicted.float(), target.float(), dim=-1).mean(1)
