"""The generators' objective: flow matching on content, and on positions (joint) or the mask (cascaded)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import InputError, to_plain
from ..._nn import Packing
from ..._store import CONFIG_FILE, assemble, locate
from ...generator import (
    Condition,
    Generator,
    Query,
    interpolate,
    positions_of,
    read_generator_config,
    sit_flops,
    stored_generator_config,
)
from .._recipe import (
    TRAINING_PASSES,
    Network,
    Recipe,
    Step,
    block_activation_bytes,
    normal,
    uniform,
)
from ._config import GeneratorRun
from ._data import Part, open_latents
from ._losses import content_loss, position_loss, prior_loss
from ._start import continue_from, fitted


class _Draws(NamedTuple):
    """Uniform draws, each (B,)."""

    time: Tensor
    second_time: Tensor  # of the positions, or of the mask
    class_dropout: Tensor
    count_dropout: Tensor
    position_dropout: Tensor


class _Exercise(NamedTuple):
    """A noisy input for one network, and the velocity that it should give."""

    query: Query
    target: Tensor


class GeneratorRecipe(Recipe[GeneratorRun]):
    config_type = GeneratorRun

    @staticmethod
    def model_settings(folder: str) -> dict[str, Any]:
        return to_plain(read_generator_config(locate(folder).folder / CONFIG_FILE))

    def open(self, fresh: bool) -> None:
        config = self.config
        if config.data.validation:
            raise InputError(
                "a generator is not validated in training; run `katok eval generation` on its checkpoints"
            )
        self._latents = open_latents(config, self.ranks)
        self.data_fingerprint = self._latents.fingerprint
        model = replace(self._latents.model, null_class=config.flow.class_dropout > 0)
        model = fitted(model, config, fresh)
        generator = Generator(model, backend=config.backend)
        if fresh and config.init:
            continue_from(config.init, generator)
        self.adopt(generator)
        if fresh:
            self._latents.measure(self._generator.statistics)

    def adopt(self, generator: Generator) -> None:
        """Makes this the network to train. The mask prior gets a group of its own, with the paper's weight decay."""
        optimizer = self.config.optimizer
        if generator.prior is not None:
            decays = {"prior.*": self.config.flow.prior_weight_decay} | optimizer.weight_decays
            optimizer = replace(optimizer, weight_decays=decays)
        self._generator = generator
        self.networks = {"generator": Network(generator, optimizer)}

    def sketch(self) -> tuple[dict[str, Network], float]:
        model = (
            self.config.model if self.config.conditional else replace(self.config.model, classes=0)
        )
        self.adopt(Generator(model))
        sizes = [model.content, model.prior] if model.variant == "cascaded" else [model.content]
        rows = model.max_tokens
        activations = sum(
            block_activation_bytes(self.config, rows * size.depth, rows, size.width, size.mlp_width)
            for size in sizes
        )
        return self.networks, activations

    def steps(self, first: int) -> Iterator[Step]:
        for share, skipped in self._latents.shares(first):
            parts = [
                Part(share.tokens[cut], share.labels[cut], share.numbers[cut])
                for cut in self.cuts()
            ]
            yield Step(parts, skipped)

    def losses(self, network: str, part: Part, step: int) -> tuple[Tensor, dict[str, Tensor]]:
        model = self._generator.config
        flow = self.config.flow
        content, prior = self._exercises(part)
        packing = content.query.packing
        velocity, prior_velocity = self._generator(content.query, prior.query if prior else None)

        # The joint variant's position channels follow the latent's.
        latent = slice(model.latent_channels)
        position = slice(model.latent_channels, None)
        logged = {"content": content_loss(velocity[:, latent], content.target[:, latent], packing)}
        loss = logged["content"]
        if model.variant == "joint":
            logged["position"] = position_loss(
                velocity[:, position], content.target[:, position], packing
            )
            loss = loss + flow.position_weight * logged["position"]
        if prior is not None:
            logged["prior"] = prior_loss(prior_velocity.view_as(prior.target), prior.target)
            loss = loss + flow.prior_weight * logged["prior"]
        return loss, logged | {"tokens": packing.counts, "flops": self._flops(packing.counts)}

    def _exercises(self, part: Part) -> tuple[_Exercise, _Exercise | None]:
        """Adds noise to a micro-batch: for the content network, and in the cascade for the mask prior too."""
        model = self._generator.config
        flow = self.config.flow
        device = self.ranks.device
        packing = Packing.of(part.tokens.counts, device)
        mask = part.tokens.mask.flatten(1).to(device, non_blocking=True)
        latents = self._generator.statistics.normalize(
            part.tokens.values.to(device, non_blocking=True), packing
        )
        labels = part.labels.to(device, non_blocking=True)

        randoms = self.randoms("flow", part.numbers)
        draws = _Draws(*uniform(randoms, len(_Draws._fields)).unbind(1))
        counts = part.tokens.counts.tolist()
        noise = torch.cat(
            [
                normal([r], count, model.channels)[0]
                for r, count in zip(randoms, counts, strict=True)
            ]
        )

        # Some samples lose their class or their budget, so that sampling can be guided, or go without.
        given = Condition(
            time=draws.time,
            labels=torch.where(draws.class_dropout < flow.class_dropout, model.classes, labels),
            counts=torch.where(draws.count_dropout < flow.count_dropout, 0, packing.counts),
            positions=packing.pack(
                positions_of(mask, model.grid, model.registers, packing.longest)
            ),
        )

        if model.variant == "joint":
            return self._joint_exercise(latents, noise, packing, given, draws), None
        noisy, target = interpolate(noise, latents, given.time[packing.sample, None])
        content = _Exercise(Query(noisy, packing, given), target)
        if model.variant == "naive":
            return content, None
        return content, self._prior_exercise(mask, normal(randoms, mask.shape[1]), given, draws)

    def _joint_exercise(
        self, latents: Tensor, noise: Tensor, packing: Packing, given: Condition, draws: _Draws
    ) -> _Exercise:
        """The positions join the latents as three more channels, with a time of their own. At 0 they are pure noise."""
        statistics = self._generator.statistics
        assert given.positions is not None
        positions = (given.positions - statistics.position_mean) / statistics.position_std
        position_time = torch.where(
            draws.position_dropout < self.config.flow.position_dropout, 0, draws.second_time
        )
        latent_times = given.time[packing.sample, None].expand_as(latents)
        position_times = position_time[packing.sample, None].expand_as(positions)

        data = torch.cat([latents, positions], dim=1)
        noisy, target = interpolate(noise, data, torch.cat([latent_times, position_times], dim=1))
        return _Exercise(Query(noisy, packing, given._replace(position_time=position_time)), target)

    def _prior_exercise(
        self, mask: Tensor, noise: Tensor, given: Condition, draws: _Draws
    ) -> _Exercise:
        """The mask prior learns the mask (B, G) as values of -1 and 1."""
        noisy, target = interpolate(noise, 2.0 * mask - 1, draws.second_time[:, None])
        condition = Condition(draws.second_time, given.labels, given.counts)
        return _Exercise(
            Query(noisy.view(-1, 1), self._generator.grid_packing(len(mask)), condition), target
        )

    def _flops(self, counts: Tensor) -> Tensor:
        model = self._generator.config
        flops = sit_flops(model.content, counts.float())
        if model.variant == "cascaded":
            flops = flops + sit_flops(model.prior, torch.full_like(flops, math.prod(model.grid)))
        return TRAINING_PASSES * flops

    def model_config(self) -> dict[str, Any]:
        return stored_generator_config(self._generator.config)

    def export(self, weights: Mapping[str, Tensor], folder: Path) -> None:
        generator = assemble(lambda: Generator(self._generator.config), weights, "the run")
        generator.save_pretrained(folder, dtype=self.config.export_dtype)
