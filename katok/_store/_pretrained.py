"""Finding the weights of pretrained networks. A missing network is an error, never a stand-in."""

import contextlib
import glob
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._base import InputError, one_line, require
from ._hub import download, list_files, looks_like_hub_id
from ._tensors import read_tensors

_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin")
_CONFIG = "config.json"
_WHOLE_OR_SHARDED = (".safetensors", ".safetensors.index.json", "-*-of-*[0-9].safetensors")


def find_weights(source: str | None, what: str, how: str) -> Path:
    """Finds a file by its path, as `HUB_ID:FILE`, or as a hub id that has only one.

    Args:
        what, how: the network's name, and how to supply it, for the errors.
    """
    if path := _local(source, what, how):
        return path
    hub_id, _, file = str(source).partition(":")
    patterns = [file] if file else [f"*{suffix}" for suffix in _SUFFIXES]
    with _fetching(what, how):
        files = _matching(list_files(hub_id), patterns)
        if len(files) == 1:
            return download(hub_id, [glob.escape(files[0])]) / files[0]
    if file and not files:
        raise InputError(f"{hub_id} has no file {file}: {how}")
    raise InputError(
        f"{hub_id} has {len(files)} weight files; name the {what} one as {hub_id}:FILE"
    )


def find_folder(
    source: str | None,
    what: str,
    how: str,
    *,
    stem: str,
    check: Callable[[dict[str, Any]], object],
    inside: Sequence[str] = ("",),
) -> Path:
    """Finds a folder of transformers or diffusers by its path, as a hub id, or as `HUB_ID:FOLDER`.

    Args:
        stem: how the names of its weight files begin. No other weights are fetched.
        check: raises if `config.json` describes another network. It runs before any weights are fetched.
        inside: where to look, in order. Each is empty or ends with a slash.
    """
    no_config = InputError(f"{source} has no {_CONFIG} of a {what}: {how}")
    if path := _local(source, what, how):
        inner = next((inner for inner in inside if (path / inner / _CONFIG).is_file()), None)
        if inner is None:
            raise no_config
        check(_json_object(path / inner / _CONFIG, how))
        return path / inner

    hub_id, _, named = str(source).partition(":")
    if named and not named.endswith(_SUFFIXES):
        inside = [f"{named.rstrip('/')}/"]
    with _fetching(what, how):
        files = list_files(hub_id)
    inner = next((inner for inner in inside if inner + _CONFIG in files), None)
    if inner is None:
        raise no_config
    with _fetching(what, how):
        config = download(hub_id, [inner + _CONFIG]) / inner / _CONFIG
    check(_json_object(config, how))

    patterns = [inner + stem + ending for ending in _WHOLE_OR_SHARDED]
    if not _matching(files, patterns):
        raise InputError(f"{source} has no {inner}{stem}.safetensors: {how}")
    with _fetching(what, how):
        return download(hub_id, patterns, same_commit=True) / inner


def _local(source: str | None, what: str, how: str) -> Path | None:
    """Gives the path that `source` is, or None if it is a hub id."""
    if not source:
        raise InputError(f"the {what} weights are needed: {how}")
    if (path := Path(source).expanduser()).exists():
        return path
    hub_id = source.partition(":")[0]
    if not looks_like_hub_id(hub_id) or hub_id.endswith(_SUFFIXES):
        raise InputError(f"the {what} weights {source} do not exist: {how}")
    return None


@contextlib.contextmanager
def _fetching(what: str, how: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the {what} weights could not be fetched ({error}): {how}") from error


def _matching(files: list[str], patterns: list[str]) -> list[str]:
    return [file for file in files if any(fnmatchcase(file, pattern) for pattern in patterns)]


def _json_object(path: Path, how: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        values = json.loads(path.read_bytes())
        if isinstance(values, dict):
            return values
    raise InputError(f"{path} is not a JSON object: {how}")


def pretrained_weights(
    source: str | None, what: str, how: str, torchvision_name: str, extra: str
) -> Mapping[str, Tensor]:
    """Reads what `find_weights` finds, or torchvision's own download. A .pth file may hold nothing but tensors."""
    models = require("torchvision.models", extra)
    if source == "torchvision":
        weights = models.get_weight(torchvision_name)
        cached = Path(torch.hub.get_dir(), "checkpoints", weights.url.rpartition("/")[2])
        if not cached.exists() and os.environ.get("HF_HUB_OFFLINE", "0").lower() not in (
            "0",
            "false",
            "",
        ):
            raise InputError(f"the {what} weights are not cached, and HF_HUB_OFFLINE is set: {how}")
        try:
            with contextlib.redirect_stdout(sys.stderr):  # where torch announces a download
                return weights.get_state_dict(weights_only=True, check_hash=True)
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"the {what} weights could not be fetched ({one_line(error)}): {how}"
            ) from error
    path = find_weights(source, what, how)
    if path.suffix == ".safetensors":
        return read_tensors(path)
    try:
        loaded = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises whatever its parser meets
        raise InputError(
            f"{path} does not hold plain tensors ({type(error).__name__}): {how}"
        ) from error
    if not isinstance(loaded, Mapping):
        raise InputError(f"{path} does not hold a state dict: {how}")
    return loaded


def fill(network: nn.Module, weights: Mapping[str, Tensor], prefix: str, what: str) -> None:
    """Loads the tensors under `prefix`; every one of the network's must be there."""
    wanted = network.state_dict()
    for name, tensor in wanted.items():
        found = weights.get(prefix + name, tensor if name.endswith("num_batches_tracked") else None)
        if not isinstance(found, Tensor) or found.shape != tensor.shape:
            raise InputError(
                f"these are not the {what} weights: {prefix}{name} is missing or has another shape"
            )
        wanted[name] = found
    network.load_state_dict(wanted)
