"""Reading a latent cache."""

import functools
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from .._base import InputError, PathLike, Ranks
from .._store import EXACT_BITS, dequantize, open_tensors, read_tensors
from ..tokenizer import Tokens
from ._cache_index import index_cache
from ._indexing import indexed
from ._manifest import STATISTICS_FILE, is_cache, read_manifest, shard_name


class LatentDataset(Dataset):
    """The clips of a folder that `katok cache` wrote. An item is the `Tokens` of one clip, and its label.

    A clip's values are read when it is asked for, so a cache may be far larger than memory.

    Attributes:
        model: the name of the tokenizer that made the tokens, for `KATok.from_pretrained`.
        classes: the names of the labels. A clip with no class has the label -1.
        counts, labels: int64 (clips,), for samplers that group or weight the clips.
        fingerprint: changes with the cache's clips, settings and tokenizer, but not when it is moved.
    """

    def __init__(
        self, folder: PathLike, *, _ranks: Ranks | None = None, _unfinished: bool = False
    ) -> None:
        self.folder = Path(folder).expanduser().absolute()
        if not is_cache(self.folder):
            raise InputError(f"{folder} is not a latent cache; make one with `katok cache`")
        self.manifest = read_manifest(self.folder)
        if not _unfinished and not (self.folder / STATISTICS_FILE).exists():
            raise InputError(
                f"the cache {folder} is unfinished; run the same `katok cache` command again"
            )
        self.model = self.manifest.tokenizer
        self.classes = self.manifest.class_names

        build = functools.partial(index_cache, self.folder, self.manifest)
        self._index = indexed(self.folder, "latents", build, _ranks)
        facts = self._index.facts
        self.fingerprint: str = facts["fingerprint"]
        self.skipped: int = facts["skipped"]
        if not len(self):
            raise InputError(
                f"the cache {folder} has no usable clip; for example, {facts['first_skipped']}"
            )

    @property
    def counts(self) -> Tensor:
        return torch.from_numpy(self._index.arrays["counts"])

    @property
    def labels(self) -> Tensor:
        return torch.from_numpy(self._index.arrays["labels"])

    def __len__(self) -> int:
        return len(self._index.arrays["counts"])

    def __getitem__(self, index: int) -> tuple[Tokens, int]:
        index = operator.index(index)
        if not -len(self) <= index < len(self):
            raise IndexError(f"the cache has {len(self)} clips, so there is no clip {index}")
        index %= len(self)
        first_clips = self._index.arrays["first_clips"]
        shard = int(first_clips.searchsorted(index, side="right")) - 1
        first_clip = int(first_clips[shard])
        clip = index - first_clip
        first_row = int(self._index.arrays["counts"][first_clip:index].sum())
        count = self.counts[index : index + 1].clone()
        with open_tensors(self.folder / shard_name(shard)) as file:
            values = file.get_slice("values")[first_row : first_row + int(count)].clone()
            mask = file.get_slice("mask")[clip].clone().view(1, *self.manifest.grid)
            scales = (
                None
                if self.manifest.bits == EXACT_BITS
                else file.get_slice("scales")[clip : clip + 1]
            )
            tokens = Tokens(dequantize(values, scales, count), count, mask, model=self.model)
        return tokens, int(self.labels[index])

    def __iter__(self) -> Iterator[tuple[Tokens, int]]:
        return (self[index] for index in range(len(self)))

    @staticmethod
    def collate(items: Sequence[tuple[Tokens, int]]) -> tuple[Tokens, Tensor]:
        """Joins items into one `Tokens` and labels (B,). It is the `collate_fn` for a `DataLoader`."""
        return Tokens.cat(tokens for tokens, _ in items), torch.tensor(
            [label for _, label in items]
        )


def cache_statistics(cache: LatentDataset) -> dict[str, Tensor]:
    """Gives the state dict of a generator's `Statistics`."""
    return read_tensors(cache.folder / STATISTICS_FILE)


def cache_summary(cache: LatentDataset) -> dict[str, Any]:
    manifest = cache.manifest
    return {
        "clips": len(cache),
        "skipped": cache.skipped,
        "shards": len(manifest.shards),
        "tokens": int(cache.counts.sum()) / len(cache),
        "max_tokens": manifest.max_tokens,
        "classes": len(cache.classes),
        "tokenizer": cache.model,
        "bits": manifest.bits,
        "bytes": sum((cache.folder / name).stat().st_size for name in manifest.shards),
    }
