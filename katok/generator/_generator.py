"""What a user of a generator calls."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import (
    ArrayLike,
    DtypeLike,
    InputError,
    PathLike,
    as_tensor,
    real_number,
    whole_number,
    whole_numbers,
)
from .._nn import Packing, place
from .._store import save_model
from ..tokenizer import KATok
from . import _sampling, _storage
from ._decoding import decode_latents, own_tokenizer
from ._flow import Solver
from ._labels import Labels, class_numbers
from ._networks import Networks, Query
from ._sampling import Request, Samples
from ._sit import Condition

Budgets = ArrayLike | Sequence[int] | int | None


class Generator(Networks):
    """A naive, joint or cascaded generator. Latents go in and out padded and normalised; inside, they are packed."""

    def save_pretrained(self, folder: PathLike, *, dtype: DtypeLike = torch.float32) -> None:
        """Writes a folder for `load_generator`, with the weights stored in `dtype`."""
        save_model(self, _storage.stored_generator_config(self.config), folder, dtype)

    def draw(
        self,
        class_labels: Labels,
        tokens: Budgets = None,
        *,
        cfg_scale: float | None = None,
        solver: str = "dopri5",
        num_steps: int = 50,
        own_time: bool = True,
        content_mu: float | None = None,
        content_sigma: float | None = None,
        pos_mu: float | None = None,
        pos_sigma: float | None = None,
        mask: ArrayLike | None = None,
        previews: int = 0,
        seq_len: int | None = None,
        generator: torch.Generator | None = None,
        cuda_graph: bool = True,
    ) -> Samples:
        """Samples latents, and gives them with their positions, mask and cost.

        Args:
            class_labels: (B,) numbers or names. An unconditional model ignores their values, and takes None.
            tokens: the budget, registers included: one, or (B,). By default drawn from the training set's counts.
            cfg_scale: by default the config's. 1 turns guidance off.
            solver: `dopri5`, `euler` or `heun`.
            num_steps: of `euler` and `heun`.
            own_time: fixed steps advance a joint model's positions in their own time, not with a rate factor.
            content_mu, content_sigma: the logit-normal time schedule of the content; by default the config's.
            pos_mu, pos_sigma: the same for a joint model's positions.
            mask: bool (B, gt, gh, gw), in place of the mask prior's. It sets the budgets.
            previews: how many x0 predictions to keep, spread from noise to data.
            seq_len: pad to at least this many rows.
            generator: the source of all noise.
            cuda_graph: on a GPU, replay the networks' calls as CUDA graphs. Hooks on their modules then stop running.
        """
        config = self.config
        scale = self._guidance(cfg_scale)
        if config.variant != "joint" and (pos_mu is not None or pos_sigma is not None):
            raise InputError(
                f"pos_mu and pos_sigma are for a joint generator, and this one is {config.variant}"
            )

        # Settle each sample's class and budget.
        labels = class_numbers(config, class_labels)
        counts = None if tokens is None else whole_numbers("tokens", tokens)
        given_mask = None if mask is None else as_tensor("mask", mask)
        if given_mask is not None:
            counts = self._counts_of(given_mask, counts)
        elif counts is None:
            counts = self.statistics.draw_counts(labels, generator)
        if 1 not in (len(labels), len(counts)) and len(labels) != len(counts):
            raise InputError(f"there are {len(labels)} labels but {len(counts)} budgets")
        labels, counts = torch.broadcast_tensors(labels, counts)
        _sampling.check_counts(config, counts)

        request = Request(
            labels=labels.to(self.device),
            counts=counts,
            cfg_scale=scale,
            solver=Solver(
                solver, whole_number("num_steps", num_steps), own_time, cuda_graph=cuda_graph
            ),
            content_shift=_shift("content", content_mu, content_sigma, config.content_shift),
            position_shift=_shift("pos", pos_mu, pos_sigma, config.position_shift),
            random=generator,
            mask=None
            if given_mask is None
            else given_mask.flatten(1).expand(len(labels), -1).to(self.device),
            length=whole_number("seq_len", seq_len or 0),
            previews=whole_number("previews", previews),
        )
        return _sampling.sample(self, request)

    def sample(
        self,
        class_labels: Labels,
        tokens: Budgets = None,
        cfg_scale: float | None = None,
        num_steps: int = 50,
        content_mu: float | None = None,
        content_sigma: float | None = None,
        pos_mu: float | None = None,
        pos_sigma: float | None = None,
        *,
        return_mask: bool = False,
        return_positions: bool = False,
        **options: Any,
    ) -> tuple[Tensor, ...]:
        """Gives `draw`'s latents (B, L, Z) and counts (B,); then, on request, the prior's scores and the positions."""
        samples = self.draw(
            class_labels,
            tokens,
            cfg_scale=cfg_scale,
            num_steps=num_steps,
            content_mu=content_mu,
            content_sigma=content_sigma,
            pos_mu=pos_mu,
            pos_sigma=pos_sigma,
            **options,
        )
        results = [samples.latents, samples.counts]
        if return_mask:
            if samples.scores is None:
                raise InputError(f"this {self.config.variant} sampling gives no scores")
            results.append(samples.scores)
        if return_positions:
            if samples.positions is None:
                raise InputError(f"this {self.config.variant} sampling gives no positions")
            results.append(samples.positions)
        return tuple(results)

    @torch.no_grad()
    def velocity(
        self,
        x: ArrayLike,
        t: ArrayLike,
        labels: ArrayLike,
        counts: ArrayLike,
        *,
        t_pos: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        cfg_scale: float = 1.0,
    ) -> Tensor:
        """Runs the content network on x (B, L, C), with zeros past each count. t, labels, counts and t_pos are (B,)."""
        if (t_pos is None) == (self.config.variant == "joint"):
            raise InputError("t_pos is needed by the joint variant, and by no other")
        padded = self._tensor("x", x)
        packing = Packing.of(as_tensor("counts", counts), self.device)
        given = Condition(
            time=self._tensor("t", t),
            labels=self._tensor("labels", labels),
            counts=packing.counts,
            position_time=None if t_pos is None else self._tensor("t_pos", t_pos),
            positions=None
            if positions is None
            else packing.pack(self._tensor("positions", positions)),
        )
        velocity = self.guided(
            Query(packing.pack(padded), packing, given), real_number("cfg_scale", cfg_scale)
        )
        return packing.unpack(velocity, torch.zeros_like(padded, dtype=velocity.dtype))

    def decode(
        self,
        latents: ArrayLike,
        valid_counts: ArrayLike,
        tokenizer: KATok,
        *,
        positions: ArrayLike | None = None,
        grad: bool = False,
    ) -> Tensor:
        """Turns normalised latents (B, L, Z) into video (B, 3, T, H, W), not clamped.

        Args:
            positions: (B, L, 3), for a tokenizer whose decoder needs them, as `tiny` does.
            grad: let gradients pass through, to the latents and to the decoder's weights.
        """
        tokenizer = own_tokenizer(self.config, tokenizer)
        counts = as_tensor("valid_counts", valid_counts)
        places = None if positions is None else as_tensor("positions", positions)
        with torch.set_grad_enabled(grad and torch.is_grad_enabled()):
            return decode_latents(self, as_tensor("latents", latents), counts, places, tokenizer)

    @torch.no_grad()
    def generate(
        self, class_labels: Labels, tokens: Budgets, tokenizer: KATok, **options: Any
    ) -> Tensor:
        """Does `draw` and `decode`, for any tokenizer, and gives video (B, 3, T, H, W)."""
        tokenizer = own_tokenizer(self.config, tokenizer)
        samples = self.draw(class_labels, tokens, **options)
        return decode_latents(self, samples.latents, samples.counts, samples.positions, tokenizer)

    def check_tokenizer(self, tokenizer: KATok) -> None:
        """Refuses a tokenizer that `decode` would refuse: one whose latents this generator did not learn."""
        own_tokenizer(self.config, tokenizer)

    def _tensor(self, name: str, value: ArrayLike) -> Tensor:
        return as_tensor(name, value).to(self.device)

    def _guidance(self, cfg_scale: float | None) -> float:
        config = self.config
        scale = config.cfg_scale if cfg_scale is None else real_number("cfg_scale", cfg_scale)
        if not math.isfinite(scale) or (scale != 1 and config.classes and not config.null_class):
            raise InputError(
                f"cfg_scale cannot be {scale}: it must be finite, and 1 for a model with no null class"
            )
        return scale

    def _counts_of(self, mask: Tensor, given: Tensor | None) -> Tensor:
        """Gives the budgets that a caller's mask sets, which must agree with any that the caller gave."""
        config = self.config
        if config.variant != "cascaded":
            raise InputError(
                f"a mask can be given only to a cascaded generator, and this one is {config.variant}"
            )
        if mask.dtype != torch.bool or mask.shape[1:] != config.mask_grid:
            raise InputError(
                f"mask must be bool (B, *{config.mask_grid}), not {mask.dtype} {tuple(mask.shape)}"
            )
        counts = mask.flatten(1).sum(1).cpu() + config.registers
        if given is not None and (len(given) not in (1, len(counts)) or (given != counts).any()):
            raise InputError(
                f"tokens must be the mask's cells plus the {config.registers} registers, or None"
            )
        return counts


def _shift(
    name: str, mu: float | None, sigma: float | None, default: tuple[float, float]
) -> tuple[float, float]:
    """Gives a time schedule's (mu, sigma), with the config's for whichever the caller left out."""
    mu = default[0] if mu is None else real_number(f"{name}_mu", mu)
    sigma = default[1] if sigma is None else real_number(f"{name}_sigma", sigma)
    if not math.isfinite(mu) or not 0 < sigma < math.inf:
        raise InputError(
            f"{name}_mu must be finite and {name}_sigma positive, not {mu} and {sigma}"
        )
    return mu, sigma


def load_generator(
    weights: PathLike,
    config: PathLike | Mapping[str, Any] | None = None,
    stats: PathLike | None = None,
    device: torch.device | str = "cpu",
    *,
    dtype: DtypeLike | None = None,
    backend: str | None = None,
) -> Generator:
    """Loads a bundled name, a folder (ours or the authors'), a weights file or a hub id.

    Args:
        config, stats: take the place of the folder's config, and of the authors' `latent_stats.safetensors`.
        dtype: of the transformer blocks.
    """
    model = _storage.load(lambda found: Generator(found, backend=backend), weights, config, stats)
    return place(model, device, dtype)
