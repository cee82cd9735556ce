"""Model folders: finding them, and reading and writing their configs and weights."""

import errno
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from . import _limits
from ._errors import InputError, one_line
from ._extras import require
from ._files import PathLike, atomic_files, check_version
from ._layers import Linear, blocks
from ._schema import Config, build, read_mapping, to_plain, to_yaml

Model = TypeVar("Model", bound=nn.Module)

CONFIG, WEIGHTS = "config.yaml", "model.safetensors"
BUNDLED = Path(__file__).parent / "pretrained"


class Located(NamedTuple):
    folder: Path
    weights: Path


def bundled_names() -> list[str]:
    return sorted(folder.name for folder in BUNDLED.iterdir() if (folder / CONFIG).exists())


def bundled(name: PathLike) -> Path | None:
    """The bundled model of this name. One with no version, like `tiny`, stands for the newest."""
    matches = [found for found in bundled_names() if name in (found, found.rpartition("-v")[0])]
    return BUNDLED / max(matches, key=lambda found: int(found.rpartition("-v")[2])) if matches else None


def locate(name: PathLike) -> Located:
    """A bundled name, a folder, a weights file in a folder, or a hub id."""
    path = bundled(name) or Path(name).expanduser()
    if not path.exists():
        if not looks_like_hub_id(name):
            choices = f"no such folder, and the bundled models are {', '.join(bundled_names())}"
            raise FileNotFoundError(errno.ENOENT, f"model {name} not found: {choices}")
        path = download(str(name), [CONFIG, "*.safetensors"])
    return Located(path, path / WEIGHTS) if path.is_dir() else Located(path.parent, path)


def lasting_name(name: PathLike) -> str:
    """How a file that outlives this release, or this working folder, should name the model."""
    if found := bundled(name):
        return found.name
    return str(Path(name).resolve()) if Path(name).exists() else str(name)


def local_model(name: str | None) -> str | None:
    """A name that a file gave, if it needs no download: a file's contents never cause one."""
    return name if name and (bundled(name) or os.path.exists(name)) else None  # noqa: PTH110 (never raises)


def looks_like_hub_id(name: PathLike) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)) and not Path(name).parent.exists()


def download(repository: str, patterns: list[str]) -> Path:
    hub = require("huggingface_hub", "hub")
    try:
        return Path(hub.snapshot_download(repository, allow_patterns=patterns))
    except Exception as error:  # the hub client raises its HTTP library's errors as well as its own
        cause = one_line(error)[:200]
        raise InputError(f"{repository} is not a local path, and the hub did not serve it: {cause}") from error


def config_values(source: PathLike | Mapping[str, Any]) -> dict[str, Any]:
    return dict(source) if isinstance(source, Mapping) else read_mapping(source)


def read_config(
    source: PathLike | Mapping[str, Any], kind: str, newest: int, ours: type[Config], authors: Callable[[dict], Config]
) -> Config:
    """Our configs name their format; `authors` translates one that does not."""
    values, name = config_values(source), "the config" if isinstance(source, Mapping) else source
    found = values.pop("format", None)
    if found is not None:
        if found != f"katok-{kind}":
            raise InputError(f"{name} describes a {found}, not a katok-{kind}")
        check_version(name, f"{kind} config", values.pop("version", None), newest)
    try:
        return authors(values) if found is None else build(ours, values)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def stored_config(kind: str, version: int, config: Any) -> dict[str, Any]:
    return {"format": f"katok-{kind}", "version": version, **to_plain(config)}


def save(model: nn.Module, config: dict[str, Any], folder: PathLike, dtype: torch.dtype) -> None:
    """Parameters are stored in `dtype`. Buffers hold statistics and counts, which stay as they are."""
    weights = model.state_dict() | {name: weight.to(dtype) for name, weight in model.named_parameters()}
    with atomic_files(folder) as scratch:
        (scratch / CONFIG).write_text(to_yaml(config), encoding="utf-8")
        write_tensors(scratch / WEIGHTS, weights)


def read_tensors(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
    try:
        with safe_open(path, "pt") as file:
            names = file.keys()
        # Copies, as mapped tensors are unaligned and change with the file. One at a time, so that no two are held.
        return {name: safe_open(path, "pt").get_tensor(name).clone() for name in names}
    except (SafetensorError, RuntimeError) as error:
        raise InputError(f"{path} is not a sound safetensors file: {one_line(error)}") from error


def write_tensors(path: Path, tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None) -> None:
    path.touch()
    mode = path.stat().st_mode
    try:
        save_file({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}, path, metadata)
    except SafetensorError as error:
        raise OSError(errno.EIO, f"cannot write {path.name}: {one_line(error)}") from error
    path.chmod(mode)  # safetensors makes its files private


def renamed(name: str, rules: Iterable[tuple[str, str]]) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def under(prefix: str, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in weights.items() if name.startswith(prefix)}


def parameter_count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def assemble(make: Callable[[], Model], weights: Mapping[str, Tensor], source: PathLike) -> Model:
    """The model with exactly these weights, in float32. Nothing is allocated until all are known to fit."""
    with torch.device("meta"):
        model = make()
    _limits.check_range("the number of parameters", parameter_count(model), 0, _limits.PARAMETERS)
    expected = model.state_dict()
    for problem, names in (("lacks", expected.keys() - weights.keys()), ("has", weights.keys() - expected.keys())):
        if names:
            raise InputError(f"{source} does not fit its config: it {problem} {min(names)} ({len(names)} such tensors)")
    for name, tensor in weights.items():
        if tensor.shape != expected[name].shape or not tensor.is_floating_point():
            found = f"{tensor.dtype} {tuple(tensor.shape)}"
            raise InputError(f"{source} does not fit its config: {name} is {found}, not {tuple(expected[name].shape)}")
    model.load_state_dict({name: tensor.float().contiguous() for name, tensor in weights.items()}, assign=True)
    return model.eval()


def place(model: Model, device: torch.device | str, dtype: torch.dtype | None) -> Model:
    """Moves the model, and casts its blocks' matrices. The rest stays in float32, where the precision matters."""
    if dtype not in (None, torch.float32, torch.bfloat16, torch.float16, torch.float64):
        raise InputError(f"dtype must be float32, bfloat16, float16 or float64, not {dtype}")
    if dtype == torch.float64:
        model.double()
    for block in blocks(model):
        for module in block.modules():
            if isinstance(module, Linear):
                module.to(dtype)
    return model.to(checked_device(device))


def checked_device(device: torch.device | str | None) -> torch.device:
    """A device that exists; by default CUDA if there is one."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {device} cannot be used: {one_line(error)[:160]}") from error


def weights_hash(model: nn.Module, settings: str) -> str:
    digest = hashlib.sha256(settings.encode())
    for name, tensor in sorted(model.state_dict().items()):
        digest.update(f"{name}{tuple(tensor.shape)}".encode())
        digest.update(tensor.detach().float().cpu().contiguous().numpy())
    return digest.hexdigest()
