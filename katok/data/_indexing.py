"""Indexing a data set once, for all ranks and for later starts."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import numpy as np

from .._base import InputError, Ranks, make_folder, one_line, warn
from ._index_file import VERSION, Index, read_index, write_index
from ._stamps import first_change

_FOLDER_VARIABLE = "KATOK_INDEX_DIR"
# A set that is smaller and quicker than this is listed anew at each start.
_STORED_CLIPS = 10_000
_STORED_SECONDS = 2.0
_KEPT = 2  # indexes of one set, since a job that is still running may map the one before


def fingerprint_of(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).data)
    return digest.hexdigest()[:16]


def indexed(
    path: Path, settings: object, build: Callable[[], Index], ranks: Ranks | None = None
) -> Index:
    """Returns the stored index of `path` if it still holds, and otherwise builds and stores one.

    Args:
        settings: all else that decides the index, as JSON holds it.
        build: its index has the arrays of a `Watched`, `labels`, and the fact `fingerprint`.
        ranks: if given, all of them must make this call.
    """
    described = json.dumps([VERSION, str(path.absolute()), settings])
    key = hashlib.sha256(described.encode()).hexdigest()[:24]
    if ranks is None or ranks.size == 1:
        return _stored(key) or _built(key, build)

    # The first rank does the work. If the nodes do not share its folder, one rank on each repeats it.
    index = None
    checked: set[str | None] = set()
    for is_my_turn in (ranks.first, ranks.local_rank == 0, True):
        with ranks.unhurried():
            if is_my_turn and index is None:
                index = _stored(key, checked) or _built(key, build)
        checked.update(ranks.gather(index.file.name if index and index.file else None))
    assert index is not None

    fingerprints = ranks.gather(index.facts["fingerprint"])
    for rank, fingerprint in enumerate(fingerprints):
        if fingerprint != fingerprints[0]:
            raise InputError(f"{path} holds other clips on rank {rank} than on rank 0")
    return index


def _folder() -> Path:
    if chosen := os.environ.get(_FOLDER_VARIABLE):
        return Path(chosen).expanduser().absolute()
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return Path(caches, "katok", "index").absolute()


def _files(key: str) -> list[Path]:
    """Returns a set's indexes, the newest first."""
    return sorted(_folder().glob(f"{key}-*.index"), reverse=True)


def _stored(key: str, checked: Collection[str | None] = ()) -> Index | None:
    """Returns the newest index, unless the set has changed. Other ranks vouch for the `checked`."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        for name in filter(None, checked):
            if name.startswith(key) and (_folder() / name).exists():
                return read_index(_folder() / name)
        for newest in _files(key)[:1]:
            index = read_index(newest, verify=True)
            return None if first_change(index.arrays) else index
    return None


def _built(key: str, build: Callable[[], Index]) -> Index:
    started = time.monotonic()
    index = build()
    is_quick = time.monotonic() - started < _STORED_SECONDS
    if is_quick and len(index.arrays["labels"]) < _STORED_CLIPS:
        return index

    file = _folder() / f"{key}-{time.time_ns()}.index"
    try:
        make_folder(file.parent)
        write_index(file, index)
        index = read_index(file)
    except OSError as error:
        problem = f"the index cannot be kept ({one_line(error)}), so every start will make it again"
        warn(f"{problem}; set {_FOLDER_VARIABLE} to a folder that can be written")
        return index
    older = [other for other in _files(key) if other != file]
    for outdated in older[_KEPT - 1 :]:
        with contextlib.suppress(OSError):
            outdated.unlink()
    return index
