"""What may change when a run resumes, so that its record says how its weights were made."""

import dataclasses
import hashlib
import json
import typing
from pathlib import Path
from typing import Any, TypeVar

from .._base import InputError, Ranks, build, to_plain, warn
from .._store import bundled_versions, hub_commits, local_model, locate
from . import _checkpoints
from ._checkpoints import Change, Record
from ._config import RunConfig
from ._history import TRAINING_CONFIG, training_settings

Config = TypeVar("Config", bound=RunConfig)

_FIXED = ("recipe", "seed", "stream", "batch")

# These say where and how fast a run goes, and what it reports. They do not say what it learns.
_INCIDENTAL = (
    "output",
    "device",
    "backend",
    "micro_batch",
    "activation_checkpointing",
    "compile",
    "sharding",
    "shard_ranks",
    "log_every",
    "validate_every",
    "save_every",
    "keep_checkpoints",
    "max_skipped_steps",
    "tensorboard",
    "gate.max_collapsed_steps",
    "data.workers",
    "data.validation",
    "data.validation_clips",
    "data.validation_shape",
)
# A run with no step left takes these, and exports its model again.
_OF_THE_EXPORT = ("steps", "export_dtype")
_PLACES_OF_DATA = ("data.path", "data.root")

_DATA = "the data's fingerprint"
_INIT = "the hash of init's weights"


def sources(data_fingerprint: str, init: str | None, ranks: Ranks) -> dict[str, str]:
    """Says what the config's data path, `init` and hub ids stand for, once the recipe has opened them."""
    found = {_DATA: data_fingerprint}
    init_hash, *_ = ranks.gather(_weights_hash(init) if init and ranks.first else None)
    if init_hash:
        found[_INIT] = init_hash
    return found | {f"the commit of {hub_id}": commit for hub_id, commit in hub_commits().items()}


def _weights_hash(model: str) -> str | None:
    """Gives None for a model that is not on this machine, which a resumed run no longer needs."""
    if not local_model(model):
        return None
    try:
        with locate(model).weights.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except (InputError, OSError):
        return None


def warn_if_outdated(init: str) -> None:
    """A run that was extended and then stopped still holds the model that it exported before."""
    folder = Path(init)
    checkpoint = _checkpoints.latest(folder.parent) if folder.name == "model" else None
    if checkpoint is None:
        return
    exported = training_settings(init).get("steps")
    reached = _checkpoints.record_of(checkpoint).step
    if isinstance(exported, int) and reached > exported:
        warn(
            f"{init} is of step {exported}, but its run has gone on to step {reached} and has not finished"
        )


def starting_point(run: Path, ranks: Ranks) -> Path | None:
    """Gives the checkpoint to resume from, or None for a new run."""
    checkpoint = _checkpoints.latest(run)
    if len(set(ranks.gather(checkpoint and checkpoint.name))) > 1:
        raise InputError(
            f"the ranks see different checkpoints in {run}; all must share that folder"
        )
    if checkpoint is None and (run / "model" / TRAINING_CONFIG).exists():
        raise InputError(
            f"{run} holds a trained model, and no checkpoint to go on from; choose another output"
        )
    return checkpoint


def check_settings(checkpoint: Path, record: Record, config: RunConfig) -> None:
    """Refuses the settings that no run can resume with."""
    stored = {"stream": RunConfig.stream} | record.config
    _check_same(checkpoint, stored, {key: getattr(config, key) for key in _FIXED})
    if config.steps < record.step:
        raise InputError(
            f"{checkpoint} is already past steps={config.steps}; raise that, or choose another output"
        )


def check_model(checkpoint: Path, record: Record, model: dict[str, Any]) -> None:
    # A tokenizer's hash matters, not where it lies.
    wanted = {key: value for key, value in model.items() if key != "tokenizer"}
    _check_same(checkpoint, record.model, wanted, "model.")


def changes_since(record: Record, config: RunConfig, opened: dict[str, str]) -> list[Change]:
    """Lists the settings and the sources that differ from a checkpoint's."""
    before = _settings(build(type(config), record.config)) | record.sources
    after = _settings(config) | opened
    for name in ("init", "tokenizer"):
        if _is_version_of(after.get(name), before.get(name)):
            before[name] = after[name]
    return [
        Change(record.step, name, before[name], after[name])
        for name in after
        if name in before and name != "output" and before[name] != after[name]
    ]


def without_a_step(
    record: Record, config: Config, changes: list[Change]
) -> tuple[Config, list[Change]]:
    """Gives the config and the changes to record for a run that has no step left to take.

    It refuses a change that only training could make true.
    """
    same_data = _DATA in record.sources and all(change.name != _DATA for change in changes)
    harmless = (*_INCIDENTAL, *_OF_THE_EXPORT, *(_PLACES_OF_DATA if same_data else ()))
    if untrue := [change for change in changes if change.name not in harmless]:
        raise InputError(
            f"{config.output} has taken all its {record.step} steps, so these would change nothing: "
            f"{', '.join(map(in_words, untrue))}; choose another output, or raise steps to go on"
        )
    trained = build(type(config), record.config)
    taken = {name: getattr(config, name) for name in ("output", *_OF_THE_EXPORT)}
    made = [change for change in changes if change.name in _OF_THE_EXPORT]
    return dataclasses.replace(trained, **taken), made


def in_words(change: Change) -> str:
    return f"{change.name} from {json.dumps(change.before)} to {json.dumps(change.after)}"


def _is_version_of(name: str | None, family: str | None) -> bool:
    """The first release stored `tiny` where `tiny-v1` is stored now."""
    versions = bundled_versions(family)
    return name in versions and family not in versions


def _settings(config: RunConfig) -> dict[str, Any]:
    """Gives the settings by their dotted names, without the model's, which cannot change."""
    plain = to_plain(config)
    del plain["model"]
    return _flattened(type(config), plain)


def _flattened(kind: type, plain: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    flat: dict[str, Any] = {}
    for key, value in plain.items():
        if dataclasses.is_dataclass(hints[key]):
            flat |= _flattened(hints[key], value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _check_same(
    checkpoint: Path, stored: dict[str, Any], wanted: dict[str, Any], prefix: str = ""
) -> None:
    """Refuses a changed setting. One that the checkpoint lacks was added by a later release."""
    for key in sorted(stored.keys() & wanted.keys()):
        if stored[key] != wanted[key]:
            setting = f"{prefix}{'architecture' if key == 'version' else key}"
            raise InputError(
                f"{checkpoint} is of a run with another {setting}; restore that, or choose another output"
            )
