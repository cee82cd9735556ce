"""One optimiser step of any recipe, the same on one process and on many."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import InputError
from . import _schedules
from ._optimizer import Optimizer
from ._recipe import Recipe
from ._replica import Replica
from ._sharding import Direct, make_mesh, shard, shard_ranks, whole, wrap_blocks


class Engine:
    """Holds a recipe's networks, sharded or replicated, with an optimiser each."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._config = config = recipe.config
        self._ranks = ranks = recipe.ranks
        if config.batch % ranks.size:
            raise InputError(f"batch={config.batch} must be a multiple of the {ranks.size} ranks")
        mesh = make_mesh(config, ranks)
        self._replicas = ranks.size // shard_ranks(config, ranks.size) if ranks.size > 1 else 1
        self._main = next(iter(recipe.networks))  # the network that has an EMA, and is exported

        self.optimizers: dict[str, Optimizer] = {}
        self._holders: dict[str, Direct | Replica] = {}
        for name, network in recipe.networks.items():
            module = network.module.to(ranks.device).train()
            half = config.precision == "bf16" and not network.float32
            wrap_blocks(module, config)
            if mesh is not None:
                shard(module, config, mesh, half=half)
            self.optimizers[name] = Optimizer(network, ema=name == self._main)
            if mesh is None and (half or ranks.size > 1):
                self._holders[name] = Replica(module, ranks, half=half)
            else:
                self._holders[name] = Direct(module, ranks)

    def gradients(self, parts: Sequence[Any], step: int) -> dict[str, Tensor]:
        """Leaves each network's gradient in place. Gives this rank's part of the batch mean of each logged value."""
        totals: dict[str, Tensor] = {}
        with contextlib.ExitStack() as stack:
            for holder in self._holders.values():
                stack.enter_context(holder.computing())
            for name, optimizer in self.optimizers.items():
                optimizer.clear()  # here, since an earlier network's loss may have passed through this one
                for number, part in enumerate(parts, start=1):
                    values = self._pass(name, part, step, last=number == len(parts))
                    for key, value in values.items():
                        mean = value.detach().sum(dtype=torch.float32) / self._config.batch
                        totals[key] = totals[key] + mean if key in totals else mean
        return totals

    def _pass(self, name: str, part: Any, step: int, last: bool) -> dict[str, Tensor]:
        """Runs one network's loss on a micro-batch, forward and backward. Gives the values (B,) to log."""
        for holder in self._holders.values():
            holder.prepare(last)
        with self.recipe.autocast():
            loss, values = self.recipe.losses(name, part, step)

        # Every sample has the weight 1 / batch.
        holder = self._holders[name]
        holder.backward(loss.sum() * (holder.averaged_over / self._config.batch))
        return {"loss" if name == self._main else f"{name}_loss": loss, **values}

    def step(self, parts: Sequence[Any], step: int) -> dict[str, Tensor]:
        """Takes one step. Gives the batch mean of each logged value, and `skipped`: 1 if any was not finite."""
        values = self.gradients(parts, step)

        # One exchange between the ranks sums the gradients' squared norms and the logged values.
        squared_norms = [
            optimizer.squared_norm() / self._replicas for optimizer in self.optimizers.values()
        ]
        totals = self._ranks.sum(torch.stack([*squared_norms, *values.values()]))
        norms = totals[: len(squared_norms)].sqrt()
        means = dict(zip(values, totals[len(squared_norms) :], strict=True))
        skip = 1 - totals.isfinite().all().float()

        ema_decay = _schedules.ema_decay(
            self._config.ema_decay, step, warmup=self._config.ema_warmup
        )
        for optimizer, norm in zip(self.optimizers.values(), norms, strict=True):
            lr = _schedules.learning_rate(optimizer.config, step, self._config.steps)
            optimizer.step(lr, norm, skip, ema_decay)
            optimizer.clear()
        return means | {"gradient_norm": norms[0], "skipped": skip}

    def state(self) -> dict[str, Tensor]:
        """Gives the tensors of a checkpoint, which can be filled in place."""
        state: dict[str, Tensor] = {}
        for name, optimizer in self.optimizers.items():
            state |= {f"{name}/{key}": tensor for key, tensor in optimizer.state().items()}
        return state

    def averaged_weights(self) -> dict[str, Tensor]:
        """Gives the main network's EMA, whole. Every rank must call this."""
        return {
            name: whole(tensor) for name, tensor in self.optimizers[self._main].averaged().items()
        }
