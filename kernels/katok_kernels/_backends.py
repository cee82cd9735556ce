"""Which back ends exist here, and which one a call gets."""

import functools
import importlib
import os
import warnings
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from . import _native, _requirements
from ._library import constant_when_compiled
from ._native import CPU_ISA, ENVIRONMENT

COMMON = ("cpu", "triton", "reference")
OUTSIDE = ("torch", "flash_attn", "xformers")  # attention's back ends in other libraries
HALF_ONLY = ("torch", "flash_attn")  # those of them that take no float32
_ALL = (*COMMON, "cuda", *OUTSIDE)
KERNEL_DTYPES = (torch.float32, torch.float16, torch.bfloat16)
_TUNED = {"cpu": ("cpu",), "cuda": ("cuda", "triton")}  # for each device, fastest first

_INTERPRET = os.environ.encodekey("TRITON_INTERPRET")
_ON = os.environ.encodevalue("1")

_chosen: dict[tuple, str] = {}
_warned: set[str] = set()


class BackendUnavailable(RuntimeError):
    """A back end that was asked for by name cannot run on this machine."""


class BackendStatus(NamedTuple):
    """Whether a back end runs here; `detail` says on what, or why not. True when available."""

    available: bool
    detail: str

    def __bool__(self) -> bool:
        return self.available


def backends(*names: str) -> dict[str, BackendStatus]:
    """Each back end's status on this machine. Given names, it asks only those, and imports no other's library."""
    for name in names:
        if name not in _ALL:
            raise ValueError(f"backend must be one of {', '.join(_ALL)}, not {name!r}")
    return {name: _status(name) for name in names or _ALL}


def interpreting() -> bool:
    return ENVIRONMENT.get(_INTERPRET) == _ON


def _status(name: str) -> BackendStatus:
    try:
        if name == "triton" and interpreting():
            return BackendStatus(True, _requirements.triton_interpreter())
        return BackendStatus(True, _requirements.CHECKS[name]())
    except OSError as error:
        return BackendStatus(False, str(error))


def _mismatch(name: str, device: str, dtype: torch.dtype | None) -> str | None:
    """Why a back end cannot take such tensors."""
    on_cpu = name == "cpu" or (name == "triton" and interpreting() and device != "cuda")
    if device != ("cpu" if on_cpu else "cuda"):
        return f"does not take tensors on device {device}"
    if dtype is not None and dtype not in KERNEL_DTYPES:
        return f"does not take dtype {dtype}"
    if name == "triton" and interpreting() and dtype == torch.bfloat16:
        return "does not take dtype torch.bfloat16 under the interpreter, which gets it wrong"
    return None


def _fastest(offered: tuple[str, ...], device: torch.device, dtype: torch.dtype | None) -> str:
    """The first tuned back end that runs here. Passing one over is worth a warning."""
    complaint = None
    chosen = "reference"
    for name in _TUNED.get(device.type, ()):
        if name not in offered or _mismatch(name, device.type, dtype):
            continue
        status = _status(name)
        if name == "triton" and (reason := _requirements.too_old_for_triton(device)):
            status = BackendStatus(False, reason)
        if status:
            chosen = name
            break
        if name == "cpu" and os.environ.get("KATOK_CPU_ISA"):
            raise BackendUnavailable(status.detail)
        if name != "cuda" or _native.is_built("cuda_compact"):  # most installs have no nvcc
            complaint = status.detail
    if complaint:
        path = "its slow reference path" if chosen == "reference" else f"backend {chosen!r}"
        _warn_once(f"katok_kernels falls back to {path}: {complaint}")
    return chosen


def _warn_once(message: str) -> None:
    """Python's own filter forgets what it has shown whenever a library changes the filters."""
    if message not in _warned:
        warnings.warn(message, stacklevel=1)
        _warned.add(message)


@constant_when_compiled
def check_named(backend: str | None, offered: tuple[str, ...]) -> None:
    """A back end that is asked for by name exists, and runs on this machine."""
    if backend is None:
        return
    if backend not in offered:
        raise ValueError(f"backend must be one of {', '.join(offered)} or None, not {backend!r}")
    if not (status := _status(backend)):
        raise BackendUnavailable(f"backend {backend!r} is unavailable: {status.detail}")


def _decide(
    backend: str | None, offered: tuple[str, ...], device: torch.device, dtype: torch.dtype | None
) -> str:
    if (
        device.type == "meta"
        and backend in (None, "cpu", "triton")
        and dtype in (None, *KERNEL_DTYPES)
    ):
        return backend or "cpu"  # only shapes are computed, and those are the same for every kernel
    if backend is None:
        return _fastest(offered, device, dtype)
    check_named(backend, offered)
    if backend != "reference" and (reason := _mismatch(backend, device.type, dtype)):
        raise ValueError(f"backend {backend!r} {reason}")
    return backend


@constant_when_compiled
def _choose(
    backend: str | None, offered: tuple[str, ...], device: torch.device, dtype: torch.dtype | None
) -> str:
    """Decides once for each kind of call, and again if the environment or a gate is changed."""
    interpret = ENVIRONMENT.get(_INTERPRET)
    isa = ENVIRONMENT.get(CPU_ISA)
    key = (backend, offered, device, dtype, interpret, isa, _status, _mismatch)
    try:
        return _chosen[key]
    except (KeyError, TypeError):  # a `backend` that cannot be hashed is refused below
        pass
    _chosen[key] = _decide(backend, offered, device, dtype)
    return _chosen[key]


def automatic_choice(device: torch.device) -> str:
    """The back end that attention gets on this device when none is named."""
    return _choose(None, COMMON, device, None)


def choose(
    backend: str | None, x: Tensor, offered: tuple[str, ...] = COMMON, *, any_dtype: bool = False
) -> str:
    """The back end that runs on `x`: the one named, or the fastest that applies."""
    return _choose(backend, offered, x.device, None if any_dtype else x.dtype)


@functools.cache
def implementation(op: str, backend: str) -> ModuleType:
    """An op's module for a back end, imported on first use."""
    return importlib.import_module(f"{__package__}.{op}._{backend}")
