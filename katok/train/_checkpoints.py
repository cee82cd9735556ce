"""Training checkpoints: sharded tensors by `torch.distributed.checkpoint`, and a JSON record of the run.

Noise and data order are functions of the seed and the step, so those two are the random state and data position.
"""

import contextlib
import pickle
import re
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.api import CheckpointException

from .._base import InputError, Ranks, one_line, read_record, write_record

_FORMAT = "katok-checkpoint"
_VERSION = 2  # adds sources, changes and bad_steps
_RECORD = "run.json"
_INDEX_CLASSES = re.compile(
    r"torch\.distributed\.checkpoint\.(metadata\.([A-Z]\w+|_MEM_FORMAT_ENCODING)|filesystem\._StorageInfo)"
    r"|torch\.(Size|b?float\d+|u?int\d+|bool|serialization\._get_layout)|pathlib(\._local)?\.\w*Path"
)


@dataclass(frozen=True)
class Change:
    """A setting or a source that was changed when a run resumed."""

    step: int  # steps done by then
    name: str
    before: Any
    after: Any


@dataclass(frozen=True)
class Record:
    step: int  # steps done
    seconds: float  # spent on them
    config: dict[str, Any]  # the run's
    model: dict[str, Any]  # the model folder's
    sources: dict[str, str] = field(default_factory=dict)  # what the config's names stood for
    changes: tuple[Change, ...] = ()
    bad_steps: dict[str, int] = field(default_factory=dict)  # of each fault, in a row up to `step`


class _IndexUnpickler(pickle.Unpickler):
    """The library's index is a pickle; this one can build its plain records and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if not _INDEX_CLASSES.fullmatch(f"{module}.{name}"):
            raise pickle.UnpicklingError(f"its index refers to {module}.{name}")
        return super().find_class(module, name)


class _Reader(dcp.FileSystemReader):
    def read_metadata(self, *_: Any, **__: Any) -> dcp.Metadata:
        with Path(self.path, ".metadata").open("rb") as file:
            metadata = _IndexUnpickler(file).load()
        if not all(
            isinstance(item, dcp.TensorStorageMetadata)
            for item in metadata.state_dict_metadata.values()
        ):
            raise pickle.UnpicklingError("it holds objects other than tensors")
        return metadata


@contextlib.contextmanager
def _library(action: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "torch.distributed is (disabled|unavailable)")
            yield
    except (CheckpointException, pickle.UnpicklingError, EOFError) as error:
        cause = (
            next(iter(error.failures.values()))[0]
            if isinstance(error, CheckpointException)
            else error
        )
        raise InputError(f"cannot {action}: {one_line(cause)}") from None


def complete(run: Path) -> list[Path]:
    """Gives a run's checkpoints, oldest first. One gets its name only once it is whole."""
    found = (
        path
        for path in (run / "checkpoints").glob("step-*")
        if re.fullmatch(r"step-\d+", path.name)
    )
    return sorted(found, key=lambda path: int(path.name.removeprefix("step-")))


def latest(run: Path) -> Path | None:
    saved = complete(run)
    return saved[-1] if saved else None


def save(run: Path, state: dict[str, Tensor], record: Record, ranks: Ranks, keep: int) -> None:
    target = run / "checkpoints" / f"step-{record.step:08d}"
    partial = target.with_suffix(".partial")
    if ranks.first:
        for stale in target.parent.glob("*.partial"):
            shutil.rmtree(stale)
    ranks.barrier()
    with _library(f"write {target}"):
        dcp.save(
            state, checkpoint_id=partial, process_group=ranks.host_group, no_dist=ranks.size == 1
        )
    if ranks.first:
        write_record(partial / _RECORD, _FORMAT, _VERSION, record)
        partial.rename(target)
        surplus = complete(run)[:-keep] if keep else []
        for old in surplus:
            # Renamed first, so that half of one never lies under a good name.
            shutil.rmtree(old.rename(old.with_suffix(".partial")))
    ranks.barrier()


def record_of(checkpoint: Path) -> Record:
    return read_record(checkpoint / _RECORD, _FORMAT, _VERSION, Record)


def last_record(run: Path) -> Record | None:
    checkpoint = latest(run)
    return record_of(checkpoint) if checkpoint else None


def way_back(run: Path) -> str:
    """Says which checkpoint a run that has failed can go on from."""
    saved = complete(run)
    good = [path for path in saved if not any(record_of(path).bad_steps.values())]
    if not good:
        return "no healthy checkpoint had been saved"
    later = "" if good[-1] == saved[-1] else " (remove the later ones to resume from it)"
    return f"the last healthy checkpoint is {good[-1]}{later}"


def load(checkpoint: Path, state: dict[str, Tensor], ranks: Ranks | None = None) -> None:
    """Fills `state` in place, however it is sharded. Without `ranks`, this process reads alone."""
    alone = ranks is None or ranks.size == 1
    group = None if ranks is None else ranks.host_group
    with _library(f"load {checkpoint}"):
        # First alone, as the library logs a traceback when it fails.
        _Reader(checkpoint).read_metadata()
        dcp.load(state, storage_reader=_Reader(checkpoint), process_group=group, no_dist=alone)


def averaged_weights(checkpoint: Path, network: str) -> dict[str, Tensor]:
    """Reads a network's whole state dict, with the EMA in place of the weights."""
    with _library(f"load {checkpoint}"):
        index = _Reader(checkpoint).read_metadata().state_dict_metadata
    keys: dict[str, str] = {}
    for prefix in (f"{network}/weights/", f"{network}/ema/"):  # the later one wins
        keys |= {key.removeprefix(prefix): key for key in index if key.startswith(prefix)}

    state = {}
    for key in keys.values():
        entry = index[key]
        assert isinstance(entry, dcp.TensorStorageMetadata)
        state[key] = torch.empty(entry.size, dtype=entry.properties.dtype)
    load(checkpoint, state)
    return {name: state[key] for name, key in keys.items()}
