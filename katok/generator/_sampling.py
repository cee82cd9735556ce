"""Sampling latents with any of the three variants."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base import InputError, now
from .._nn import Packing
from ._cells import nearest_cell, positions_of, top_cells
from ._config import POSITION_CHANNELS, GeneratorConfig
from ._flow import Flow, Group, Solver, Velocity
from ._graphs import Replayed
from ._networks import Networks, Query
from ._sit import Condition, SiT

_FEWEST_STEPS_FOR_A_GRAPH = 4


@dataclass(frozen=True)
class Samples:
    """L is the largest budget. A sample's rows past its own budget keep their noise."""

    latents: Tensor  # (B, L, Z), normalised
    counts: Tensor  # int64 (B,), registers included
    positions: Tensor | None  # (B, L, 3) in [-1, 1]; the naive variant has none
    mask: Tensor | None  # bool (B, gt, gh, gw)
    scores: Tensor | None = None  # (B, G), from the mask prior
    evaluations: int = 0  # of the content network; both halves of guidance count as one
    prior_evaluations: int = 0
    seconds: float = 0.0
    prior_seconds: float = 0.0
    previews: tuple["Samples", ...] = ()  # x0 predictions along the way


@dataclass(frozen=True)
class Request:
    labels: Tensor
    counts: Tensor  # on the host
    cfg_scale: float
    solver: Solver
    content_shift: tuple[float, float]  # mu and sigma of the time schedule
    position_shift: tuple[float, float]
    random: torch.Generator | None = None
    mask: Tensor | None = None  # bool (B, G)
    length: int = 0
    previews: int = 0


def check_counts(config: GeneratorConfig, counts: Tensor) -> None:
    for count in (int(counts.min()), int(counts.max())):
        if not config.registers < count <= config.max_tokens:
            bounds = f"above the {config.registers} registers and at most {config.max_tokens}, the whole grid"
            raise InputError(f"a token budget must be {bounds}, not {count}")


def _noise(networks: Networks, random: torch.Generator | None, *shape: int) -> Tensor:
    device = random.device if random else networks.device
    return torch.randn(shape, generator=random, device=device).to(networks.device)


def _flow(network: SiT, velocity: Velocity, groups: list[Group], solver: Solver) -> Flow:
    on_gpu = network.output.weight.is_cuda
    pays = solver.method == "dopri5" or solver.steps >= _FEWEST_STEPS_FOR_A_GRAPH
    if solver.cuda_graph and on_gpu and pays and network.ops.name("cuda") != "reference":
        velocity = Replayed(velocity)  # the reference path waits for the device, which no graph can
    return Flow(velocity, groups, network.coarsest_dtype())


def prior_flow(networks: Networks, labels: Tensor, counts: Tensor, solver: Solver) -> Flow:
    """Gives the ODE of the mask prior, which is never guided."""
    prior = networks.prior
    if prior is None:
        raise InputError(f"a {networks.config.variant} generator has no mask prior")
    packing = networks.grid_packing(len(labels))

    def velocity(x: Tensor, times: Tensor) -> Tensor:
        return prior(x, packing, Condition(times.expand(len(labels)), labels, counts))

    return _flow(prior, velocity, [Group(1)], solver)


def content_flow(
    networks: Networks, packing: Packing, positions: Tensor | None, request: Request
) -> Flow:
    """Gives the ODE of the content, and in the joint variant of the positions too."""
    config = networks.config
    batch = len(request.labels)
    groups = [Group(config.latent_channels, *request.content_shift)]
    if config.variant == "joint":
        groups.append(Group(POSITION_CHANNELS, *request.position_shift))
    packed_positions = None if positions is None else packing.pack(positions)

    def velocity(x: Tensor, times: Tensor) -> Tensor:
        given = Condition(
            time=times[0].expand(batch),
            labels=request.labels,
            counts=packing.counts,
            position_time=times[-1].expand(batch),
            positions=packed_positions,
        )
        return networks.guided(Query(x, packing, given), request.cfg_scale)

    return _flow(networks.content, velocity, groups, request.solver)


@torch.no_grad()
def sample(networks: Networks, request: Request) -> Samples:
    config = networks.config
    device = networks.device
    started = now(device)
    batch = len(request.labels)
    packing = Packing.of(request.counts, device)
    length = max(packing.longest, request.length)

    # In the cascade, the mask prior first chooses the cells.
    mask = request.mask
    scores = None
    prior_evaluations = 0
    if config.variant == "cascaded" and mask is None:
        prior = prior_flow(networks, request.labels, packing.counts, request.solver)
        noise = _noise(networks, request.random, batch, math.prod(config.mask_grid), 1)
        scores = prior.solve(noise.flatten(0, 1), request.solver)[-1].x.view(batch, -1)
        mask = top_cells(scores, packing.counts - config.registers)
        prior_evaluations = prior.evaluations
    prior_seconds = now(device) - started

    # The content flows from noise to data.
    positions = (
        None if mask is None else positions_of(mask, config.mask_grid, config.registers, length)
    )
    flow = content_flow(networks, packing, positions, request)
    noise = _noise(networks, request.random, batch, length, config.channels)
    states = flow.solve(packing.pack(noise), request.solver, max(2, request.previews))

    def as_samples(x: Tensor) -> Samples:
        latents, whitened_positions = packing.unpack(x, noise).tensor_split(
            [config.latent_channels], dim=-1
        )
        if config.variant == "joint":
            return _joint_samples(networks, packing, latents, whitened_positions)
        grid_mask = None if mask is None else mask.view(batch, *config.mask_grid)
        return Samples(latents, packing.counts, positions, grid_mask)

    return replace(
        as_samples(states[-1].x),
        scores=scores,
        evaluations=flow.evaluations,
        prior_evaluations=prior_evaluations,
        seconds=now(device) - started,
        prior_seconds=prior_seconds,
        previews=tuple(
            as_samples(flow.predicted_data(state)) for state in states[: request.previews]
        ),
    )


def _joint_samples(
    networks: Networks, packing: Packing, latents: Tensor, whitened: Tensor
) -> Samples:
    """Puts each token in its nearest cell. Two may land on one, so the mask can have fewer cells than the budget."""
    config = networks.config
    statistics = networks.statistics
    positions = (whitened * statistics.position_std + statistics.position_mean).clamp(-1, 1)
    is_patch = packing.row >= config.registers
    cells = nearest_cell(packing.pack(positions)[is_patch], config.grid)
    mask = latents.new_zeros(len(latents), math.prod(config.grid), dtype=torch.bool)
    mask[packing.sample[is_patch], cells] = True
    return Samples(latents, packing.counts, positions, mask.view(-1, *config.grid))
