"""Finding a model: a bundled name, a folder or a hub id."""

import errno
import os
from pathlib import Path
from typing import NamedTuple

from .._base import PathLike
from ._bundled import bundled, bundled_names
from ._hub import download, looks_like_hub_id, pinned

CONFIG_FILE = "config.yaml"
WEIGHTS_FILE = "model.safetensors"
ALIGNER_FILE = "aligner.safetensors"  # a training stage leaves it for the next one
STATISTICS_FILE = "latent_stats.safetensors"  # of the authors' generators


class Located(NamedTuple):
    folder: Path
    weights: Path


def locate(name: PathLike) -> Located:
    """Finds a bundled name, a folder, a weights file in a folder, or a hub id."""
    path = bundled(name) or Path(name).expanduser()
    if not path.exists():
        if not looks_like_hub_id(name):
            choices = f"no such folder, and the bundled models are {', '.join(bundled_names())}"
            raise FileNotFoundError(errno.ENOENT, f"model {name} not found: {choices}")
        path = download(str(name), [CONFIG_FILE, WEIGHTS_FILE, ALIGNER_FILE, STATISTICS_FILE])
    if path.is_dir():
        return Located(path, path / WEIGHTS_FILE)
    return Located(path.parent, path)


def lasting_name(name: PathLike) -> str:
    """Gives the name by which a stored file can find this model in a later release, or from another folder."""
    if found := bundled(name):
        return found.name
    path = Path(name).expanduser()
    return str(path.resolve()) if path.exists() else pinned(str(name))


def local_model(name: str | None) -> str | None:
    """Gives back a name that a file holds, if it needs no download. A file's contents never cause one."""
    if name and (bundled(name) or os.path.exists(name)):  # noqa: PTH110 (this one never raises)
        return name
    return None
