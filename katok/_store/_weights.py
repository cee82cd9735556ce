"""A model's weights: saving, renaming, loading and hashing them."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._base import DtypeLike, InputError, PathLike, as_dtype, atomic_files, limits, to_yaml
from .._nn import Model, parameter_count
from ._finding import CONFIG_FILE, WEIGHTS_FILE
from ._tensors import write_tensors

_INTEGERS_BY_SIZE = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_STACKED_VALUES = 1 << 25


def save_model(
    model: nn.Module, config: dict[str, Any], folder: PathLike, dtype: DtypeLike
) -> None:
    """Writes a model folder. Parameters are stored in `dtype`; buffers hold statistics, and stay as they are."""
    parameters = {name: weight.to(as_dtype(dtype)) for name, weight in model.named_parameters()}
    weights = model.state_dict() | parameters
    with atomic_files(folder) as scratch:
        (scratch / CONFIG_FILE).write_text(to_yaml(config), encoding="utf-8")
        write_tensors(scratch / WEIGHTS_FILE, weights)


def renamed(name: str, rules: Iterable[tuple[str, str]]) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def under(prefix: str, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Gives the tensors whose names start with `prefix`, without it."""
    return {
        name.removeprefix(prefix): tensor
        for name, tensor in weights.items()
        if name.startswith(prefix)
    }


def assemble(make: Callable[[], Model], weights: Mapping[str, Tensor], source: PathLike) -> Model:
    """Makes the model with exactly these weights, in float32. Nothing is allocated until all are known to fit."""
    with torch.device("meta"):
        model = make()
    limits.check_range("the number of parameters", parameter_count(model), 0, limits.PARAMETERS)
    if problem := _misfit(weights, model.state_dict()):
        raise InputError(f"{source} does not fit its config: {problem}")
    in_float32 = {name: tensor.float().contiguous() for name, tensor in weights.items()}
    model.load_state_dict(in_float32, assign=True)
    return model.eval()


def _misfit(weights: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> str | None:
    if missing := expected.keys() - weights.keys():
        return f"it lacks {min(missing)} ({len(missing)} such tensors)"
    if surplus := weights.keys() - expected.keys():
        return f"it has {min(surplus)} ({len(surplus)} such tensors)"
    for name, tensor in weights.items():
        if tensor.shape != expected[name].shape or not tensor.is_floating_point():
            return (
                f"{name} is {tensor.dtype} {tuple(tensor.shape)}, not {tuple(expected[name].shape)}"
            )
    return None


def weights_checksum(model: nn.Module) -> bytes:
    """Tells whether the weights have changed, far more quickly than `weights_hash`, and on their own device.

    It sums the bits of each row and each column, so that it also notices values that have only moved.
    """
    alike: dict[tuple, list[Tensor]] = {}
    for weight in model.parameters():
        bits = torch.atleast_2d(weight.detach()).view(_INTEGERS_BY_SIZE[weight.element_size()])
        alike.setdefault((bits.shape, bits.dtype), []).append(bits)

    sums = []
    for group in alike.values():
        # Stacking saves a GPU launches, and would only cost a CPU a copy. The sums are the same.
        size = 1 if group[0].is_cpu else max(1, _STACKED_VALUES // max(1, group[0].numel()))
        for first in range(0, len(group), size):
            stack = group[first][None] if size == 1 else torch.stack(group[first : first + size])
            columns = _wide_sum(stack, 1).flatten(1)
            rows = _wide_sum(stack, -1).flatten(1)
            sums.append(torch.cat([columns, rows], dim=1).flatten())
    return hashlib.sha256(torch.cat(sums).cpu().numpy().tobytes()).digest()


def _wide_sum(bits: Tensor, axis: int) -> Tensor:
    """Sums in int64. On a CPU PyTorch would first make a wide copy, which takes longer than the sum."""
    if not bits.is_cpu:
        return bits.sum(axis)
    return torch.from_numpy(bits.numpy().sum(axis, dtype="int64"))


def weights_hash(model: nn.Module, settings: str) -> str:
    digest = hashlib.sha256(settings.encode())
    for name, tensor in sorted(model.state_dict().items()):
        digest.update(f"{name}{tuple(tensor.shape)}".encode())
        digest.update(tensor.detach().float().cpu().contiguous().numpy())
    return digest.hexdigest()
