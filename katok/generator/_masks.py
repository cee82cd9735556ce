"""Sampling masks without their content."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._base import progress, random_for
from ._cells import top_cells
from ._flow import Solver
from ._sampler import Sampler
from ._sampling import prior_flow


@torch.no_grad()
def predicted_masks(sampler: Sampler, labels: Tensor, tokens: Tensor) -> Iterator[Tensor]:
    """Gives the masks of `sampler.batches(labels, tokens)`, each bool (B, gt, gh, gw) on the host.

    A cascade runs only its prior. A joint generator has none, and must sample the content too.
    """
    generator = sampler.generator
    if generator.prior is None:
        batches = sampler.batches(labels, tokens)
        yield from (samples.mask.cpu() for _, samples in batches if samples.mask is not None)
        return

    config = generator.config
    ranks = sampler.ranks
    solver = Solver(sampler.options["solver"], sampler.options["num_steps"])
    firsts = range(0, len(labels), sampler.batch)[ranks.rank :: ranks.size]
    with progress("masks", len(firsts), show=ranks.first) as advance:
        for first in firsts:
            part = slice(first, first + sampler.batch)
            counts = tokens[part].to(generator.device)
            prior = prior_flow(generator, labels[part].to(generator.device), counts, solver)
            random = random_for(sampler.seed, "sample", first)
            noise = torch.randn(len(counts) * math.prod(config.mask_grid), 1, generator=random)
            scores = prior.solve(noise.to(generator.device), solver)[-1].x.view(len(counts), -1)
            yield top_cells(scores, counts - config.registers).view(-1, *config.mask_grid).cpu()
            advance()
