"""Settles which version of a bundled model a run means, so that it stays the same after `tiny` has moved on."""

from pathlib import Path
from typing import Any

from .._base import InputError, build, merged
from .._store import bundled_versions, local_model
from ..data import is_cache, read_manifest
from . import _checkpoints
from ._config import RunConfig
from ._recipe import Recipe

Values = dict[str, Any]  # a config, not yet checked


def with_versions(values: Values, recipe: type[Recipe]) -> Values:
    """Replaces a bundled name in `init` and `tokenizer` by the versioned name that fits the rest of the run."""
    values = dict(values)
    inits = bundled_versions(values.get("init"))
    tokenizers = bundled_versions(values.get("tokenizer"))
    if not inits and not tokenizers:
        return values
    trained = _model_so_far(values)

    if inits:
        fitting = [name for name in inits if _fits(recipe, name, values, trained)]
        values["init"] = (fitting or inits)[0]

    if tokenizers:
        if not trained and local_model(str(values.get("init") or "")):
            trained = recipe.model_settings(str(values["init"]))
        learned = trained.get("tokenizer")
        values["tokenizer"] = learned if learned in tokenizers else tokenizers[0]
    return values


def _model_so_far(values: Values) -> Values:
    """Gives the model settings of the checkpoint that the run will resume from, if there is one."""
    record = _checkpoints.last_record(Path(str(values.get("output", RunConfig.output))))
    model = record.model if record else {}
    return {key: value for key, value in model.items() if key not in ("format", "version")}


def _fits(recipe: type[Recipe], name: str, values: Values, trained: Values) -> bool:
    """Tells whether this version agrees with the run's cache, its checkpoint, or else its `model` section."""
    settings = recipe.model_settings(name)
    if "tokenizer_hash" in settings:  # a generator, whose classes and grid follow the data
        learned = trained.get("tokenizer_hash") or _tokenizer_of_cache(values)
        return learned in (None, settings["tokenizer_hash"])
    if trained:
        return trained.get("architecture", "paper") == settings["architecture"]
    try:
        own = build(recipe.config_type, values | {"model": settings})
        return own == build(recipe.config_type, merged({"model": settings}, values))
    except InputError:
        return False


def _tokenizer_of_cache(values: Values) -> str | None:
    data = values.get("data")
    path = data.get("path") if isinstance(data, dict) else None
    return read_manifest(str(path)).tokenizer_hash if path and is_cache(str(path)) else None
