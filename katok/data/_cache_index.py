"""Indexing a latent cache, so that a start need not open every shard."""

import json
import math
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open

from .._base import InputError, one_line, progress, to_plain
from .._store import EXACT_BITS
from ._index_file import Index
from ._indexing import fingerprint_of
from ._manifest import MANIFEST_FILE, Manifest
from ._stamps import Stamp, Watched, stamp_of
from ._threads import Threads


class _Shard(NamedTuple):
    path: Path
    stamp: Stamp
    counts: list[int]
    labels: list[int]
    skipped: list[str]


def index_cache(folder: Path, manifest: Manifest) -> Index:
    """Checks every shard, and returns each clip's count and label, and each shard's first clip."""
    watched = Watched()
    watched.add(folder / MANIFEST_FILE)
    columns = {name: array("q") for name in ("counts", "labels", "first_clips")}
    skipped = 0
    first_skipped = None
    names = manifest.shards
    with Threads() as threads, progress(f"indexing {folder}", len(names), log=True) as advance:
        for shard in threads.in_order(lambda name: _read(folder / name, manifest), names):
            watched.add(shard.path, shard.stamp)
            columns["first_clips"].append(len(columns["counts"]))
            columns["counts"].extend(shard.counts)
            columns["labels"].extend(shard.labels)
            skipped += len(shard.skipped)
            first_skipped = first_skipped or next(iter(shard.skipped), None)
            advance()

    arrays = {name: np.asarray(column) for name, column in columns.items()}
    facts = {
        "fingerprint": fingerprint_of([_settings(manifest), arrays["counts"], arrays["labels"]]),
        "skipped": skipped,
        "first_skipped": first_skipped,
    }
    return Index(arrays | watched.arrays(), facts)


def _settings(manifest: Manifest) -> np.ndarray:
    """Returns, as bytes, what decides a cache's tokens. Where its tokenizer lay does not."""
    plain = to_plain(manifest)
    names = ("tokenizer_hash", "videos_hash", "class_names", "selection", "runs", "bits")
    return np.frombuffer(json.dumps([plain[name] for name in names]).encode(), np.uint8)


def _read(path: Path, manifest: Manifest) -> _Shard:
    stamp = stamp_of(path)
    try:
        with safe_open(path, "np") as shard:
            counts = shard.get_tensor("counts").tolist()
            for name, shape in _expected_shapes(counts, manifest).items():
                if counts and shard.get_slice(name).get_shape() != shape:
                    raise ValueError("its tensors do not fit the manifest")
            labels = shard.get_tensor("labels").tolist()
            return _Shard(path, stamp, counts, labels, json.loads(shard.metadata()["skipped"]))
    except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({one_line(error)}); delete it and run `katok cache` again"
        ) from error


def _expected_shapes(counts: list[int], manifest: Manifest) -> dict[str, list[int]]:
    shapes = {
        "values": [sum(counts), manifest.latent_channels],
        "mask": [len(counts), math.prod(manifest.grid)],
        "labels": [len(counts)],
    }
    if manifest.bits != EXACT_BITS:
        shapes["scales"] = [len(counts), manifest.latent_channels]
    return shapes
