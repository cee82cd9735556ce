"""Latents for a generator's training, from a cache or straight from video, with tokens balanced across ranks."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import InputError, Ranks, progress
from ...data import (
    ClipSampler,
    LatentDataset,
    cache_statistics,
    encode_clips,
    is_cache,
    item_of,
    prefetched,
)
from ...generator import GeneratorConfig, Statistics
from ...tokenizer import KATok, Tokens, tokenizer_for
from ._config import GeneratorRun


class Part(NamedTuple):
    """Some samples of a step, on the host."""

    tokens: Tokens
    labels: Tensor  # (B,)
    numbers: list[int]  # each sample's number in the whole run, which seeds its noise


Share = tuple[Part, Sequence[str]]  # one rank's part of a step, and why clips were passed over


def balance(counts: Sequence[int], ranks: int) -> list[list[int]]:
    """Deals out samples, as many to each rank, longest first to the least loaded: the longest rank sets the pace."""
    hands: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0, rank) for rank in range(ranks)]
    for sample in sorted(range(len(counts)), key=lambda sample: -counts[sample]):
        load, rank = heapq.heappop(loads)
        hands[rank].append(sample)
        if len(hands[rank]) < len(counts) // ranks:
            heapq.heappush(loads, (load + counts[sample], rank))
    return [sorted(hand) for hand in hands]


def _with_classes(
    config: GeneratorRun, model: GeneratorConfig, names: tuple[str, ...], labelled: bool
) -> GeneratorConfig:
    if not config.conditional:
        return replace(model, classes=0, class_names=())
    if not labelled:
        raise InputError(
            f"{config.data.path} has clips with no class; label them all, or set conditional=false"
        )
    return replace(model, classes=len(names), class_names=names)


class CachedLatents:
    """Reads each step's tokens from a cache."""

    def __init__(self, config: GeneratorRun, ranks: Ranks) -> None:
        self._config = config
        self._rank = ranks.rank  # and not `ranks` itself, which could not be sent to a worker
        self._ranks = ranks.size
        self._cache = LatentDataset(config.data_path, _ranks=ranks)
        self.fingerprint = self._cache.fingerprint

        manifest = self._cache.manifest
        work = f"the cache {config.data_path}"
        if config.tokenizer:
            named = KATok.from_pretrained(config.tokenizer)
            if tokenizer_for(named, manifest.tokenizer_hash, work) is None:
                raise InputError(
                    f"{work} was made with {manifest.tokenizer}, not with {config.tokenizer}"
                )
        model = replace(
            config.model,
            tokenizer=manifest.tokenizer,
            tokenizer_hash=manifest.tokenizer_hash,
            latent_channels=manifest.latent_channels,
            registers=manifest.registers,
            grid=manifest.grid,
        )
        labelled = bool(self._cache.labels.min() >= 0)
        self.model = _with_classes(config, model, manifest.class_names, labelled)

    def measure(self, statistics: Statistics) -> None:
        stored = cache_statistics(self._cache)
        if not self._config.conditional:
            stored["count_histogram"] = stored["count_histogram"].sum(0, keepdim=True)
        statistics.load_state_dict(stored)

    def shares(self, first: int) -> Iterator[Share]:
        plans = map(self._plan, range(first, self._config.steps))
        return prefetched(self._share, plans, self._config.data.workers)

    def _plan(self, step: int) -> tuple[range, list[int]]:
        """Gives a step's samples and their clips. It runs in the rank, so that no worker holds the order."""
        numbers = range(step * self._config.batch, (step + 1) * self._config.batch)
        seed = self._config.stream_seed
        return numbers, [item_of(number, seed, len(self._cache)) for number in numbers]

    def _share(self, plan: tuple[range, list[int]]) -> Share:
        numbers, items = plan
        hand = balance(self._cache.counts[items].tolist(), self._ranks)[self._rank]
        tokens, labels = self._cache.collate([self._cache[items[sample]] for sample in hand])
        return Part(tokens, labels, [numbers[sample] for sample in hand]), ()


class VideoLatents:
    """Encodes each step's clips as they are needed."""

    def __init__(self, config: GeneratorRun, ranks: Ranks) -> None:
        if not config.tokenizer or len(config.data.shapes) != 1:
            raise InputError(
                f"{config.data_path} is not a cache, so training needs tokenizer=MODEL and one clip shape"
            )
        self._config = config
        self._ranks = ranks
        self._tokenizer = KATok.from_pretrained(
            config.tokenizer, device=ranks.device, backend=config.backend
        )
        clips = config.data.clips_at(config.data_path, ranks)
        self.fingerprint = clips.fingerprint
        model = replace(
            config.model,
            tokenizer=self._tokenizer.name,
            tokenizer_hash=self._tokenizer.fingerprint(),
            latent_channels=self._tokenizer.config.latent_channels,
            registers=self._tokenizer.config.registers,
            grid=self._tokenizer.config.grid(config.data.shapes[0]),
        )
        classes = clips.classes if config.conditional else ()
        self.model = _with_classes(config, model, classes, clips.labelled)
        self._sampler = ClipSampler(clips, config.data, config.stream_seed)

    def measure(self, statistics: Statistics) -> None:
        steps = range(math.ceil(self._config.statistics_clips / self._config.batch))

        def clips(advance: Callable[[], None]) -> Iterator[tuple[Tokens, int]]:
            for batch, _ in self._whole_batches(steps):
                yield from zip(batch.tokens, batch.labels.tolist(), strict=True)
                advance()

        with progress("statistics", len(steps), show=self._ranks.first) as advance:
            statistics.measure(clips(advance))

    def shares(self, first: int) -> Iterator[Share]:
        for batch, skipped in self._whole_batches(range(first, self._config.steps)):
            hand = balance(batch.tokens.counts.tolist(), self._ranks.size)[self._ranks.rank]
            yield (
                Part(
                    batch.tokens[hand],
                    batch.labels[hand],
                    [batch.numbers[sample] for sample in hand],
                ),
                skipped,
            )

    def _whole_batches(self, steps: range) -> Iterator[Share]:
        """Gives each step's whole batch, on every rank. Its counts are known only once it is encoded."""
        config = self._config
        ranks = self._ranks
        for clips in self._sampler.batches(config.batch, ranks, steps):
            passes = clips.pixels.split(config.micro_batch or config.batch)
            tokens = Tokens.cat(encode_clips(self._tokenizer, pixels) for pixels in passes)
            labels = clips.labels if config.conditional else torch.zeros_like(clips.labels)
            parts = ranks.gather(Part(tokens, labels, clips.numbers))
            batch = Part(
                tokens=Tokens.cat(part.tokens for part in parts),
                labels=torch.cat([part.labels for part in parts]),
                numbers=[number for part in parts for number in part.numbers],
            )
            yield batch, clips.skipped


def open_latents(config: GeneratorRun, ranks: Ranks) -> CachedLatents | VideoLatents:
    if is_cache(config.data_path):
        return CachedLatents(config, ranks)
    return VideoLatents(config, ranks)
