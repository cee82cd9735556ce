"""Tokenizer folders."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from .. import _folders
from .._files import PathLike
from .._folders import Model
from .._schema import to_plain
from . import _release
from ._config import TokenizerConfig

_KIND, _VERSION = "tokenizer", 1
_PIECE_SETTINGS = ("passes", "overlap")


def load(
    make: Callable[[TokenizerConfig], Model], name: PathLike, given: PathLike | Mapping[str, Any] | None = None
) -> Model:
    found = _folders.locate(name)
    weights = _folders.read_tensors(found.weights)
    config = read_config(found.folder, given)
    if _release.has_release_names(weights):
        weights = _release.convert_weights(weights)
    return _folders.assemble(lambda: make(config), weights, found.weights)


def read_config(folder: Path, given: PathLike | Mapping[str, Any] | None = None) -> TokenizerConfig:
    source = folder / _folders.CONFIG if given is None else given
    if given is None and not (folder / _folders.CONFIG).exists():
        return TokenizerConfig()  # the authors' weights may come alone
    return _folders.read_config(source, _KIND, _VERSION, TokenizerConfig, _release.convert_config)


def stored(config: TokenizerConfig) -> dict[str, Any]:
    return _folders.stored_config(_KIND, _VERSION, config)


def fingerprint(model: nn.Module, config: TokenizerConfig) -> str:
    """Settings at their defaults are left out, so that a later release can add one without changing any hash."""
    defaults = to_plain(TokenizerConfig())
    settings = {k: v for k, v in to_plain(config).items() if v != defaults[k] and k not in _PIECE_SETTINGS}
    return _folders.weights_hash(model, json.dumps(settings, sort_keys=True))
