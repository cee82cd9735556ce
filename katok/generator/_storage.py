"""Generator folders."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import _folders
from .._files import PathLike
from .._folders import Model
from . import _release
from ._config import GeneratorConfig

_KIND, _VERSION = "generator", 1


def load(
    make: Callable[[GeneratorConfig], Model],
    name: PathLike,
    given: PathLike | Mapping[str, Any] | None = None,
    statistics: PathLike | None = None,
) -> Model:
    found = _folders.locate(name)
    source = found.folder / _folders.CONFIG if given is None else given
    config, weights = read_config(source), _folders.read_tensors(found.weights)
    if _release.has_release_names(weights):
        latent_stats = _folders.read_tensors(Path(statistics or found.folder / _release.STATISTICS))
        weights = _release.convert_weights(weights, latent_stats, config, _folders.config_values(source))
    return _folders.assemble(lambda: make(config), weights, found.weights)


def read_config(source: PathLike | Mapping[str, Any]) -> GeneratorConfig:
    return _folders.read_config(source, _KIND, _VERSION, GeneratorConfig, _release.convert_config)


def stored(config: GeneratorConfig) -> dict[str, Any]:
    return _folders.stored_config(_KIND, _VERSION, config)
