"""Reading and writing safetensors files."""

import contextlib
import errno
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .._base import InputError, PathLike, check_version, one_line

_MAPPED_BYTES = 64 << 20


@contextlib.contextmanager
def open_tensors(path: Path) -> Iterator[Any]:
    """Opens a safetensors file, and turns the library's errors into ours."""
    if not path.is_file():
        raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
    try:
        with safe_open(path, "pt") as file:
            yield file
    except (SafetensorError, RuntimeError) as error:
        raise InputError(f"{path} is not a sound safetensors file: {one_line(error)}") from error


def read_metadata(path: Path) -> dict[str, str]:
    with open_tensors(path) as file:
        return file.metadata() or {}


def check_format_version(
    path: PathLike, kind: str, metadata: Mapping[str, str], newest: int
) -> None:
    version = metadata.get("version", "")
    check_version(path, kind, int(version) if version.isdecimal() else version, newest)


def read_tensors(path: Path) -> dict[str, Tensor]:
    """Reads copies, since mapped tensors are unaligned and would change with the file."""
    with open_tensors(path) as file:
        names = file.keys()[::-1]
    tensors = {}
    while names:
        with open_tensors(
            path
        ) as file:  # anew every so often, so that the mapped pages do not add up
            mapped = 0
            while names and mapped < _MAPPED_BYTES:
                name = names.pop()
                tensors[name] = file.get_tensor(name).clone()
                mapped += tensors[name].nbytes
    return tensors


def write_tensors(
    path: Path, tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None
) -> None:
    on_host = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    path.touch()
    mode = path.stat().st_mode
    try:
        save_file(on_host, path, metadata)
    except SafetensorError as error:
        raise OSError(errno.EIO, f"cannot write {path.name}: {one_line(error)}") from error
    path.chmod(mode)  # safetensors makes its files private
