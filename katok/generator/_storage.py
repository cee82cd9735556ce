"""Generator folders."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._base import PathLike
from .._nn import Model
from .._store import (
    CONFIG_FILE,
    STATISTICS_FILE,
    assemble,
    config_values,
    locate,
    read_model_config,
    read_tensors,
    stored_model_config,
)
from . import _release
from ._config import GeneratorConfig

_KIND = "generator"
_VERSION = 1


def load(
    make: Callable[[GeneratorConfig], Model],
    name: PathLike,
    given: PathLike | Mapping[str, Any] | None = None,
    statistics: PathLike | None = None,
) -> Model:
    found = locate(name)
    source = found.folder / CONFIG_FILE if given is None else given
    config = read_generator_config(source)
    weights = read_tensors(found.weights)
    if _release.has_release_names(weights):
        latent_stats = read_tensors(Path(statistics or found.folder / STATISTICS_FILE))
        weights = _release.convert_weights(weights, latent_stats, config, config_values(source))
    return assemble(lambda: make(config), weights, found.weights)


def read_generator_config(source: PathLike | Mapping[str, Any]) -> GeneratorConfig:
    return read_model_config(source, _KIND, _VERSION, GeneratorConfig, _release.convert_config)


def stored_generator_config(config: GeneratorConfig) -> dict[str, Any]:
    return stored_model_config(_KIND, _VERSION, config)
