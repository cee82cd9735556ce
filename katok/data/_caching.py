"""Writing a latent cache: a data set encoded once, in shards, with its statistics."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from .._base import InputError, Ranks, atomic_file, check_range, make_folder, progress, warn
from .._store import EXACT_BITS, checked_bits, quantize, write_tensors
from ..generator import Statistics
from ..tokenizer import KATok, Tokens, tokenizer_for
from ..video import Selection, to_float
from ._clip_set import ClipSet
from ._latents import LatentDataset
from ._manifest import FORMAT, STATISTICS_FILE, Manifest, is_cache, read_manifest, write_manifest
from ._packed import counted, in_blocks
from ._starts import Loaded, load_all


@dataclass(frozen=True)
class CacheJob:
    selection: Selection
    runs: int = 1
    shard_videos: int = 256
    batch: int = 8
    workers: int = 0
    bits: int = EXACT_BITS

    def __post_init__(self) -> None:
        for name in ("runs", "shard_videos", "batch"):
            check_range(name, getattr(self, name), 1)
        checked_bits(self.bits)


def encode_clips(model: KATok, pixels: Tensor) -> Tokens:
    """Encodes uint8 (B, 3, T, H, W) for a generator. The tokens are in float32, on the host."""
    if model.config.forced < model.config.registers:
        raise InputError("a generator needs a tokenizer that always keeps its registers")
    return model.encode(to_float(pixels.to(model.device))).to("cpu", torch.float32)


def build_cache(
    clips: ClipSet, model: KATok, folder: Path, job: CacheJob, ranks: Ranks
) -> LatentDataset:
    """Writes the shards that are missing, with the ranks taking turns, and then the statistics."""
    if is_cache(folder):
        model = _maker_of(folder, model)
    with ranks.unhurried():
        own_hash = _videos_hash(clips) if ranks.first else ""
    manifest = _manifest_of(clips, ranks.gather(own_hash)[0], model, job)
    if is_cache(folder):
        _check_same(folder, read_manifest(folder), manifest)
    ranks.barrier()
    if ranks.first and not is_cache(folder):
        write_manifest(make_folder(folder), manifest)
    ranks.barrier()

    my_shards = {}
    for number, name in list(enumerate(manifest.shards))[ranks.rank :: ranks.size]:
        if not (folder / name).exists():
            my_shards[name] = clips.clips[
                number * job.shard_videos : (number + 1) * job.shard_videos
            ]
    my_videos = itertools.chain.from_iterable(my_shards.values())
    loaded = load_all(my_videos, job.selection, job.workers, job.runs)
    with progress("encoding", sum(map(len, my_shards.values())), show=ranks.first) as advance:
        for name, videos in my_shards.items():
            shard = _Shard(model, job.batch)
            shard.add(itertools.islice(loaded, len(videos)), advance)
            shard.write(folder / name, manifest)
    ranks.barrier()

    cache = LatentDataset(folder, _ranks=ranks, _unfinished=True)
    with ranks.unhurried():
        if ranks.first and not (folder / STATISTICS_FILE).exists():
            _write_statistics(cache)
    return cache


def _write_statistics(cache: LatentDataset) -> None:
    manifest = cache.manifest
    statistics = Statistics(
        manifest.registers, manifest.latent_channels, len(cache.classes), manifest.max_tokens
    )
    with progress("measuring", len(cache), log=True) as advance:
        statistics.measure(counted(cache, advance))
    with atomic_file(cache.folder / STATISTICS_FILE) as temporary:
        write_tensors(temporary, statistics.state_dict())


def _maker_of(folder: Path, given: KATok) -> KATok:
    found = read_manifest(folder)
    model = tokenizer_for(given, found.tokenizer_hash, f"the cache {folder}")
    if model is None:
        raise InputError(
            f"the cache {folder} was made with another tokenizer, {found.tokenizer}; choose a new folder"
        )
    return model


def _videos_hash(clips: ClipSet) -> str:
    """Hashes the JSON list of each clip's name and label, a block at a time."""
    digest = hashlib.sha256()
    separator = "["
    for block in in_blocks(clips.clips):
        entries = json.dumps([(clip.name, clip.label) for clip in block])[1:-1]
        digest.update((separator + entries).encode())
        separator = ", "
    digest.update(b"]")
    return digest.hexdigest()


def _manifest_of(clips: ClipSet, videos_hash: str, model: KATok, job: CacheJob) -> Manifest:
    selection = job.selection
    assert selection.size and selection.frames and model.name
    return Manifest(
        tokenizer=model.name,
        tokenizer_hash=model.fingerprint(),
        latent_channels=model.config.latent_channels,
        registers=model.config.registers,
        grid=model.config.grid((selection.frames, *selection.size)),
        class_names=clips.classes,
        selection=selection,
        runs=job.runs,
        videos=clips.count,
        videos_hash=videos_hash,
        shard_videos=job.shard_videos,
        bits=job.bits,
    )


def _check_same(folder: Path, found: Manifest, wanted: Manifest) -> None:
    if found.videos_hash != wanted.videos_hash:
        raise InputError(
            f"the cache {folder} was made with another list of videos; choose a new folder"
        )
    for name in ("selection", "runs", "shard_videos", "bits"):
        if getattr(found, name) != getattr(wanted, name):
            made_with = f"another {name} setting, {getattr(found, name)}"
            raise InputError(f"the cache {folder} was made with {made_with}; choose a new folder")


class _Shard:
    """Collects the tokens of one shard's videos."""

    def __init__(self, model: KATok, batch: int) -> None:
        self._model = model
        self._batch = batch
        self._tokens: list[Tokens] = []
        self._labels: list[int] = []
        self._names: list[str] = []
        self._skipped: list[str] = []

    def add(self, videos: Iterator[Loaded], advance: Callable[[], None]) -> None:
        runs = self._runs(videos, advance)
        while batch := list(itertools.islice(runs, self._batch)):
            self._tokens.append(encode_clips(self._model, torch.stack(batch)))

    def _runs(self, videos: Iterator[Loaded], advance: Callable[[], None]) -> Iterator[Tensor]:
        for video in videos:
            advance()
            if video.problem:
                self._skipped.append(video.problem)
                warn(f"skipped a clip: {video.problem}")
            for run in video.runs:
                self._names.append(video.clip.name)
                self._labels.append(video.clip.label)
                yield run

    def write(self, path: Path, manifest: Manifest) -> None:
        if self._tokens:
            tokens = Tokens.cat(self._tokens)
        else:
            no_mask = torch.empty(0, *manifest.grid, dtype=torch.bool)
            tokens = Tokens(
                torch.empty(0, manifest.latent_channels), torch.empty(0, dtype=torch.int64), no_mask
            )
        tensors = quantize(tokens.values, tokens.counts, manifest.bits) | {
            "mask": tokens.mask.flatten(1),
            "counts": tokens.counts,
            "labels": torch.tensor(self._labels, dtype=torch.int64),
        }
        metadata = {
            "format": FORMAT,
            "version": str(manifest.version),
            "names": json.dumps(self._names),
            "skipped": json.dumps(self._skipped),
        }
        with atomic_file(path) as temporary:
            write_tensors(temporary, tensors, metadata)
