"""AdamW, Muon, clipping and the EMA, on each rank's own shards, with no wait for the device."""

import functools
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from .._base import InputError
from ._muon import muon_step
from ._recipe import Network
from ._sharding import local

_ADAM_EPSILON = 1e-8


class _Group(NamedTuple):
    """The settings that some parameters share."""

    lr_scale: float
    weight_decay: float
    muon: bool


class _Shards(NamedTuple):
    """This rank's part of a weight, and of Adam's moments."""

    weight: Tensor
    first: Tensor
    second: Tensor


def _last_match(table: dict[str, float], name: str, default: float) -> float:
    matches = [value for pattern, value in table.items() if fnmatchcase(name, pattern)]
    return matches[-1] if matches else default


class Optimizer:
    """Its state is a flat dict of tensors, sharded like the weights, so a checkpoint fits any number of ranks."""

    def __init__(self, network: Network, *, ema: bool) -> None:
        self.config = network.optimizer
        self._module = network.module
        self._weights = {
            name: weight
            for name, weight in network.module.named_parameters()
            if weight.requires_grad
        }
        self._groups = self._grouped_names()
        self._first = {name: torch.zeros_like(weight) for name, weight in self._weights.items()}
        self._second = {name: torch.zeros_like(weight) for name, weight in self._weights.items()}
        self._ema = (
            {name: weight.detach().clone() for name, weight in self._weights.items()} if ema else {}
        )
        self._updates = torch.zeros((), device=next(iter(self._weights.values())).device)

        # Weights that never move need no gradient.
        for group, names in self._groups.items():
            for name in names:
                self._weights[name].requires_grad_(group.lr_scale != 0)

    def _grouped_names(self) -> dict[_Group, list[str]]:
        config = self.config
        for pattern in (*config.lr_scales, *config.weight_decays, *config.muon):
            if not any(fnmatchcase(name, pattern) for name in self._weights):
                raise InputError(
                    f"no parameter matches {pattern!r}; names look like {next(iter(self._weights))}"
                )
        groups: dict[_Group, list[str]] = {}
        for name, weight in self._weights.items():
            group = _Group(
                lr_scale=_last_match(config.lr_scales, name, 1.0),
                weight_decay=_last_match(config.weight_decays, name, config.weight_decay),
                muon=weight.ndim == 2
                and any(fnmatchcase(name, pattern) for pattern in config.muon),
            )
            groups.setdefault(group, []).append(name)
        return groups

    def state(self) -> dict[str, Tensor]:
        """Gives the tensors of a checkpoint, which can be filled in place."""
        parts = {
            "weights": self._module.state_dict(),
            "ema": self._ema,
            "first": self._first,
            "second": self._second,
        }
        state: dict[str, Tensor] = {}
        for part, tensors in parts.items():
            state |= {
                f"{part}/{name}": tensor for name, tensor in tensors.items() if tensor.numel()
            }
        return state | {"updates": self._updates}

    def averaged(self) -> dict[str, Tensor]:
        """Gives the module's state dict, with the EMA in place of the weights."""
        return self._module.state_dict() | self._ema

    def squared_norm(self) -> Tensor:
        """Gives the squared length of this rank's shards of the gradient."""
        gradients = list(self._local_gradients(self._weights).values())
        if not gradients:
            return torch.zeros_like(self._updates)
        norms = torch.stack(torch._foreach_norm(gradients))
        return torch.linalg.vector_norm(norms).to(self._updates).square()

    def step(self, lr: float, norm: Tensor, skip: Tensor, ema_decay: float) -> None:
        """Takes one step. `norm` is the whole gradient's. Where the scalar `skip` is 1, nothing changes."""
        excess = (norm / self.config.clip_norm).clamp_min(1) if self.config.clip_norm else None
        for group, names in self._groups.items():
            update = self._muon if group.muon else self._adamw
            update(names, lr * group.lr_scale, group.weight_decay, excess, skip)
        self._updates += 1 - skip

        if self._ema:
            self._pull_average(1 - ema_decay, skip)

    def clear(self) -> None:
        for weight in self._weights.values():
            weight.grad = None

    # These are found at the first step, since FSDP may move a shard until its first forward pass.
    @functools.cached_property
    def _shards(self) -> dict[str, _Shards]:
        return {
            name: _Shards(local(weight), local(self._first[name]), local(self._second[name]))
            for name, weight in self._weights.items()
            if local(weight).numel()
        }

    @functools.cached_property
    def _ema_shards(self) -> list[Tensor]:
        return [local(self._ema[name]) for name in self._shards]

    def _local_gradients(self, names: Iterable[str]) -> dict[str, Tensor]:
        gradients = {}
        for name in names:
            gradient = self._weights[name].grad
            if gradient is not None and name in self._shards:
                gradients[name] = gradient if type(gradient) is Tensor else local(gradient)
        return gradients

    def _pull_average(self, pull: float, skip: Tensor) -> None:
        """Does `average -= pull * (average - weight)` for all weights in one call.

        That is a step of SGD, whose fused form can be told on the device to skip. `_foreach_lerp_` cannot.
        """
        sgd(
            params=self._ema_shards,
            d_p_list=[shards.weight for shards in self._shards.values()],
            momentum_buffer_list=[None] * len(self._shards),
            fused=True,
            found_inf=skip,
            lr=pull,
            weight_decay=1.0,
            maximize=True,
            momentum=0.0,
            dampening=0.0,
            nesterov=False,
        )

    def _adamw(
        self, names: list[str], lr: float, decay: float, excess: Tensor | None, skip: Tensor
    ) -> None:
        gradients = self._local_gradients(names)
        adamw(
            params=[self._shards[name].weight for name in gradients],
            grads=list(gradients.values()),
            exp_avgs=[self._shards[name].first for name in gradients],
            exp_avg_sqs=[self._shards[name].second for name in gradients],
            max_exp_avg_sqs=[],
            state_steps=list(self._updates.repeat(len(gradients)).unbind()),
            fused=True,
            grad_scale=excess,
            found_inf=skip,
            lr=lr,
            weight_decay=decay,
            beta1=self.config.betas[0],
            beta2=self.config.betas[1],
            eps=_ADAM_EPSILON,
            amsgrad=False,
            maximize=False,
        )

    def _muon(
        self, names: list[str], lr: float, decay: float, excess: Tensor | None, skip: Tensor
    ) -> None:
        for name in names:
            if self._weights[name].grad is not None:
                muon_step(
                    self._weights[name],
                    self._first[name],
                    lr=lr,
                    decay=decay,
                    excess=excess,
                    skip=skip,
                )
