"""KATok: the calls that users make."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from katok_kernels.linear import is_untraced

from .._base import (
    ArrayLike,
    DtypeLike,
    InputError,
    PathLike,
    as_dtype,
    as_tensor,
    plain,
    warn,
    warn_if_unscaled,
)
from .._nn import Packing, place
from .._store import bundled, bundled_versions, lasting_name, save_model, weights_checksum
from . import _storage
from ._config import TokenizerConfig, Triple, preset
from ._gate import likeliest, soft_attention_mask, with_kept_registers
from ._networks import (
    Networks,
    decode_features,
    decode_masked,
    decode_packed,
    encode_patch_rows,
    encode_rows,
    warn_of_float32,
)
from ._outputs import Posterior, TrainingOutput
from ._tokens import Tokens


class KATok(Networks):
    """The adaptive tokenizer. Videos are float (B, 3, T, H, W) in [-1, 1], with sizes that the patch divides.

    `encode` and `decode` make one pass with hard masks. Calling the model makes the soft-mask pass of training.
    """

    def __init__(self, config: TokenizerConfig, *, backend: str | None = None) -> None:
        super().__init__(config, backend=backend)
        self.name: str | None = None  # that it was loaded or last saved by
        self.named_checksum: bytes | None = None  # of the weights that the name stands for
        self._fingerprints: dict[bytes, str] = {}  # by the checksum of the weights

    @classmethod
    def from_preset(
        cls,
        name: str,
        *,
        device: torch.device | str = "cpu",
        dtype: DtypeLike | None = None,
        backend: str | None = None,
        **changes: Any,
    ) -> Self:
        """Makes an untrained `paper`, `image16` or `image32` model. `changes` replace fields of its config."""
        config = dataclasses.replace(preset(name), **changes)
        with torch.device(device):
            return place(cls(config, backend=backend), device, dtype)

    @classmethod
    def from_pretrained(
        cls,
        weights: PathLike,
        config: PathLike | Mapping[str, Any] | None = None,
        device: torch.device | str = "cpu",
        dtype: DtypeLike | None = None,
        *,
        backend: str | None = None,
    ) -> Self:
        """Loads a bundled name, a folder (ours or the authors'), a weights file or a hub id.

        Args:
            config: takes the place of the folder's config.
            dtype: of the transformer blocks. The patch projections and the gate stay in float32.
        """
        model = _storage.load(lambda found: cls(found, backend=backend), weights, config)
        model.float32_only = _storage.is_hand_wired(model)
        halved = dtype is not None and as_dtype(dtype) in (torch.float16, torch.bfloat16)
        if halved and model.float32_only:
            warn_of_float32()
            dtype = None

        # Casting loses bits, and the model is to keep the fingerprint of its float32 weights.
        fingerprint = model.fingerprint() if halved else None
        place(model, "cpu", dtype)
        model._take_name(weights)
        if fingerprint and model.named_checksum:
            model._fingerprints = {model.named_checksum: fingerprint}
        return place(model, device, None)

    def save_pretrained(self, folder: PathLike, *, dtype: DtypeLike = torch.float32) -> None:
        """Writes a folder for `from_pretrained`, with the weights stored in `dtype`."""
        save_model(self, _storage.stored_tokenizer_config(self.config), folder, dtype)
        if as_dtype(dtype) == torch.float32 and not has_its_name(self):
            self._take_name(Path(folder))

    def _take_name(self, source: PathLike) -> None:
        self.name = lasting_name(source)
        self.named_checksum = weights_checksum(self)

    def fingerprint(self) -> str:
        """Gives the SHA-256 of the weights and settings. Token files, caches and generators name a model by it."""
        checksum = weights_checksum(self)
        if checksum not in self._fingerprints:
            self._fingerprints = {checksum: _storage.fingerprint(self, self.config)}
        return self._fingerprints[checksum]

    def posterior(self, video: ArrayLike) -> Posterior:
        """Gives `logits` (B, L, 2), `mu` and `logvar` (B, L, Z) for all L rows: the registers, then the patches."""
        video = as_tensor("video", video)
        channels = self.config.channels
        if video.ndim != 5 or video.shape[1] != channels or not video.is_floating_point():
            found = f"{video.dtype} {tuple(video.shape)}"
            raise InputError(
                f"video must be a float tensor (B, {channels}, T, H, W) in [-1, 1], not {found}"
            )
        if any(size % step for size, step in zip(video.shape[2:], self.config.patch, strict=True)):
            raise InputError(
                f"the clip's (frames, height, width) {tuple(video.shape[2:])} must be multiples of "
                f"{self.config.patch}; katok.encode_video takes any size and length"
            )
        # A training step on a GPU must not wait, and under vmap or a compiler values cannot be read.
        if video.is_cpu and is_untraced():
            warn_if_unscaled(video)
        return encode_rows(self, video.to(self.device))

    @torch.no_grad()
    def encode(
        self,
        video: ArrayLike,
        *,
        budget: int | ArrayLike | None = None,
        keep: ArrayLike | None = None,
    ) -> Tokens:
        """Gives the posterior means of the tokens that the gate keeps.

        Args:
            budget: keep this many of the likeliest tokens instead, registers included; one number, or (B,).
            keep: bool (B, gt, gh, gw), the caller's mask in place of the gate's.
        """
        if budget is not None and keep is not None:
            raise InputError("give budget or keep, not both")
        video = as_tensor("video", video)
        posterior = self.posterior(video)
        if not video.is_cpu:  # compaction is about to wait for the device anyway
            warn_if_unscaled(video)
        return _kept_tokens(self, posterior, self.config.grid(video.shape[2:]), budget, keep)

    def decode(self, tokens: Tokens, *, grad: bool = False) -> Tensor:
        """Gives the video (B, 3, T, H, W), not clamped.

        Args:
            grad: let gradients pass through, to `tokens.values` and to the decoder's weights.
        """
        if not isinstance(tokens, Tokens):
            raise InputError(
                f"decode takes the Tokens that encode gives, not {type(tokens).__name__}"
            )
        if tokens.model and self.name and tokens.model != self.name:
            if bundled(tokens.model) and bundled(self.name):
                return self._earlier_version(tokens.model, grad).decode(tokens)
            warn(
                f"these tokens were made with {tokens.model}; the video is wrong unless {self.name} is a copy of that"
            )
        packing = _packing_of(self, tokens)
        _, t, h, w = tokens.mask.shape
        with torch.set_grad_enabled(grad and torch.is_grad_enabled()):
            return decode_packed(self, tokens.values.to(self.device), packing, (t, h, w))

    def reconstruct(
        self, video: ArrayLike, *, budget: int | ArrayLike | None = None
    ) -> tuple[Tensor, Tokens]:
        """Gives `decode(encode(video))`, and the tokens."""
        tokens = self.encode(video, budget=budget)
        return self.decode(tokens), tokens

    def decode_soft(self, latents: ArrayLike, mask: ArrayLike, grid: Triple) -> Tensor:
        """Decodes latents (B, L, Z), as given, under a soft attention mask (B, L). Differentiable in both."""
        latents = as_tensor("latents", latents).to(self.device)
        mask = as_tensor("mask", mask).to(self.device)
        t, h, w = plain(grid)
        return decode_masked(self, latents, mask, soft_attention_mask(mask), (t, h, w))

    def forward(
        self,
        video: ArrayLike,
        tau: float | Tensor = 0.1,
        *,
        gumbel: Tensor | None = None,
        noise: Tensor | None = None,
        latent_noise: tuple[Tensor, Tensor] | None = None,
        scale_latents: bool = True,
    ) -> TrainingOutput:
        """Makes the training pass, with Gumbel-softmax masks and sampled latents.

        Args:
            tau: the Gumbel-softmax's temperature.
            gumbel, noise: the draws (B, L, 2) and (B, L, Z); by default from torch's generator.
            latent_noise: levels eta (B,) and draws (B, L, Z); the decoder gets (1 - eta) z + eta draws.
            scale_latents: if false, the mask acts through the key bias alone. The grid architecture has no key
                bias, and always scales them.
        """
        config = self.config
        posterior = self.posterior(video)
        sampled, mask, key_bias, kl = self.ops.gumbel_gate(
            *posterior,
            tau if isinstance(tau, Tensor) else float(tau),
            registers=config.forced,
            floor=config.mask_floor,
            gumbel=gumbel,
            noise=noise,
            scale_latents=False,
        )
        latents = sampled
        if scale_latents or config.architecture == "grid":
            latents = latents * mask[..., None]
        if latent_noise is not None:
            levels, draws = latent_noise
            latents = torch.lerp(latents, draws, levels.view(-1, 1, 1))
        reconstruction = decode_masked(self, latents, mask, key_bias, config.grid(video.shape[2:]))
        return TrainingOutput(reconstruction, sampled, mask, kl, posterior.logits)

    def _earlier_version(self, name: str, grad: bool) -> "KATok":
        """Gives the bundled model of this name to stand in, unless the caller must mean this one's weights."""
        if name not in bundled_versions(self.name) or grad or not has_its_name(self):
            raise InputError(
                f"these tokens were made with {name}, not with {self.name}; load {name} to decode them"
            )
        warn(f"these tokens were made with {name}, so that is used in place of {self.name}")
        return bundled_tokenizer(name, self.device, self.ops.backend)


@torch.no_grad()
def encode_patches(model: KATok, patches: Tensor, grid: Triple, budget: int | None) -> Tokens:
    """Gives what `encode` does, for a video that is on the device as patches (B, N, C * patch)."""
    return _kept_tokens(model, encode_patch_rows(model, patches, grid), grid, budget, None)


@torch.no_grad()
def decode_patches(model: KATok, tokens: Tokens) -> Tensor:
    """Gives what `decode` does for the model's own tokens, as patches (B, P, C * decoder patch)."""
    packing = _packing_of(model, tokens)
    values = tokens.values.to(model.device, non_blocking=tokens.values.is_cpu)
    _, t, h, w = tokens.mask.shape
    return model.unpatchifier(decode_features(model, values, packing, (t, h, w)))


def _kept_tokens(
    model: KATok,
    posterior: Posterior,
    grid: Triple,
    budget: int | ArrayLike | None,
    keep: ArrayLike | None,
) -> Tokens:
    """Packs the means of the rows that the caller's mask, the budget or else the gate keeps."""
    config = model.config
    logits, mu, _ = posterior
    mask_shape = (len(mu), *grid)

    if keep is not None:
        keep = as_tensor("keep", keep)
        if keep.dtype != torch.bool or keep.shape != mask_shape:
            raise InputError(
                f"keep must be a bool tensor {mask_shape}, not {keep.dtype} {tuple(keep.shape)}"
            )
        packed = model.ops.compact(mu, with_kept_registers(keep.to(mu.device), config.registers))
    elif budget is not None:
        packed = model.ops.compact(mu, likeliest(logits, budget, config))
    else:
        packed = model.ops.gate_compact(logits, mu, registers=config.forced)

    values, index, cu_seqlens = packed
    kept = mu.new_zeros(mu.shape[:2], dtype=torch.bool)
    kept.view(-1).index_fill_(0, index, True)
    mask = kept[:, config.registers :].reshape(mask_shape)
    return Tokens(values, cu_seqlens.diff().long(), mask, model=model.name)


def _packing_of(model: KATok, tokens: Tokens) -> Packing:
    """Checks the tokens, and says where each belongs. For tokens on the host, this never waits for the device."""
    config = model.config
    values = tokens.values
    if values.ndim != 2 or values.shape[1] != config.latent_channels or tokens.mask.ndim != 4:
        raise InputError(
            f"tokens must have values (total, {config.latent_channels}) and mask (B, gt, gh, gw)"
        )
    counts = tokens.counts.cpu()
    if counts.shape != tokens.mask.shape[:1] or counts.sum() != len(values) or (counts < 0).any():
        raise InputError(f"tokens.counts must add up to the {len(values)} values, one count a mask")
    packing = Packing.of(counts, model.device)
    if not config.needs_positions:
        return packing
    kept = with_kept_registers(tokens.mask.cpu(), config.registers)
    if not torch.equal(kept.sum(1), counts.long()):
        raise InputError("tokens.mask does not agree with tokens.counts")
    return packing._replace(row=kept.nonzero()[:, 1].to(model.device, non_blocking=True))


def has_its_name(model: KATok) -> bool:
    """Tells whether the model's weights are still those that its name stands for."""
    return model.named_checksum == weights_checksum(model)


@functools.lru_cache(maxsize=4)
def bundled_tokenizer(name: str, device: torch.device, backend: str | None) -> KATok:
    """Loads, once, a bundled model that may have to stand in for another version."""
    with torch.inference_mode(False):
        return KATok.from_pretrained(name, device=device, backend=backend).requires_grad_(False)
