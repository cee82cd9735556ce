"""From a config's name and `key=value` overrides to a checked config."""

import errno
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._base import (
    InputError,
    Typed,
    build,
    bundled_configs,
    check_version,
    merged,
    nearest,
    parse_yaml,
    read_mapping,
    to_plain,
    warn,
)
from .._store import local_model
from . import _checkpoints
from ._config import RunConfig
from ._history import training_settings
from ._recipe import Recipe
from ._versions import with_versions
from .generator import GeneratorRecipe
from .tokenizer import TokenizerRecipe

RECIPES: dict[str, type[Recipe]] = {"tokenizer": TokenizerRecipe, "generator": GeneratorRecipe}

_VERSION = 2  # the first release wrote 1, and knows fewer keys

# A run keeps these as it began, since the bundled configs have changed them since the first release.
_KEPT_FROM_THE_START = ("stream", "ema_warmup")


def _find(name: str, folder: Path) -> Path:
    """Finds a file, or a bundled config by its name or the unique end of its name."""
    if (folder / name).is_file():
        return folder / name
    bundled = bundled_configs()
    stem = name.removesuffix(".yaml")
    matches = (
        [stem] if stem in bundled else [known for known in bundled if known.endswith(f"/{stem}")]
    )
    if len(matches) != 1:
        raise FileNotFoundError(
            errno.ENOENT, f"no config {name}; the nearest bundled one is {nearest(stem, bundled)}"
        )
    return bundled[matches[0]]


def _read(path: Path, chain: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Gives a config's values over those of the one that it `extends`."""
    if path.resolve() in chain:
        raise InputError(f"{path} extends itself")
    values = read_mapping(path)
    check_version(path, "training config", values.pop("version", 1), _VERSION)
    parent = values.pop("extends", None)
    if parent is None:
        return values
    inherited = _read(_find(str(parent), path.parent), (*chain, path.resolve()))
    return merged(inherited, values)


def _override(text: str) -> dict[str, Any]:
    """Turns `a.b=value` into `{"a": {"b": value}}`."""
    key, equals, written = text.partition("=")
    if not equals or not key:
        raise InputError(f"an override must look like key=value, not {text!r}")
    structured = written[:1] in ("[", "{", "'", '"') or written == "null"
    value: Any = parse_yaml(written, text) if structured else Typed(written)
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


def load_config(name: str, overrides: Sequence[str] = (), *, dry_run: bool = False) -> RunConfig:
    """Reads and checks a config. With `init`, the model's settings are that folder's."""
    values = _read(_find(name, Path()))
    overridden: set[str] = set()
    for override in map(_override, overrides):
        values = merged(values, override)
        overridden |= override.keys()
    kind = values.get("recipe")
    if not isinstance(kind, str) or kind not in RECIPES:
        raise InputError(f"recipe must be one of {', '.join(RECIPES)}, not {kind!r}")
    recipe = RECIPES[kind]

    values = with_versions(values, recipe)
    values |= _as_it_began(values, overridden)
    init = str(values.get("init") or "")
    if init and (not dry_run or local_model(init)):  # a dry run may come before the folder exists
        inherited = {"model": recipe.model_settings(init), "stream": _stream_after(init)}
        values = merged(inherited, values)
    return build(recipe.config_type, values)


def _as_it_began(values: dict[str, Any], overridden: set[str]) -> dict[str, Any]:
    """Gives the settings that a resumed run takes from its checkpoint, and not from a file."""
    record = _checkpoints.last_record(Path(str(values.get("output", RunConfig.output))))
    if record is None:
        return {}
    kept = {}
    for key in _KEPT_FROM_THE_START:
        if key not in overridden:
            kept[key] = record.config.get(key, getattr(RunConfig, key))
            if values.get(key, kept[key]) != kept[key]:
                warn(f"this run keeps {key}={kept[key]}, as it began, in place of {values[key]}")
    return kept


def _stream_after(init: str) -> int:
    """Gives a stream that does not replay the batches of the run that made this model."""
    settings = training_settings(init)
    stream = settings.get("stream", 0)
    return stream + 1 if settings and isinstance(stream, int) else 0


def stored_config(config: RunConfig) -> dict[str, Any]:
    return {"version": _VERSION, **to_plain(config)}
