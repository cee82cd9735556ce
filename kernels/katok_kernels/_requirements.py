"""What each back end needs of this machine.

A check returns what its back end would run on, or raises OSError with the reason why it cannot run.
"""

import ctypes
import functools
import importlib
import importlib.util
import inspect
import os
import shutil
from collections.abc import Callable
from typing import Any

import torch

from . import _native

# The oldest chip that setup.py builds for, and that Triton and FlashAttention support.
AMPERE = (8, 0)
FLASH_MODULES = {2: "flash_attn", 3: "flash_attn_interface", 4: "flash_attn.cute"}

# The versions of FlashAttention that have both passes for a chip, fastest first, by its major compute capability.
_FLASH_VERSIONS = {8: (2, 3), 9: (3, 4, 2), 10: (4, 2), 11: (4, 2)}
_NO_COMPILER = "Triton needs a C compiler; install gcc or clang, or set CC"


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:160] or type(error).__name__


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # its parent is missing
        return False
    except Exception:  # its parent is there, and broken
        return True


def _imported(module: str, name: str) -> Any:
    """A package can be installed and still lack its function, or fail in any way while it loads."""
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise OSError(f"{module}.{name} does not import: {_first_line(error)}") from error


def _require_package(module: str, requirement: str) -> None:
    if not _is_installed(module):
        raise OSError(f"not installed; pip install '{requirement}'")


def _require_device() -> None:
    if not torch.cuda.is_available():
        raise OSError("no CUDA device")


def _require_ampere(what: str) -> None:
    """Every visible device counts, since a back end is available or not for the whole process."""
    _require_device()
    oldest = min(map(torch.cuda.get_device_capability, range(torch.cuda.device_count())))
    if oldest < AMPERE:
        raise OSError(f"{what} has no code for a GPU of compute capability {oldest[0]}.{oldest[1]}")


def too_old_for_triton(device: torch.device) -> str | None:
    """Why Triton is not chosen here, if so. On old chips it has no tensor cores, and attention's tiles do not fit."""
    if not torch.cuda.is_available():
        return None
    chip = torch.cuda.get_device_capability(device.index or 0)
    if chip >= AMPERE:
        return None
    return f"Triton does not support a GPU of compute capability {chip[0]}.{chip[1]}"


def triton_interpreter() -> str:
    _require_package("triton", "triton")
    return "interpreter"


def _has_c_compiler() -> bool:
    named = os.environ.get("CC")
    return any(map(shutil.which, [named] if named else ["gcc", "clang"]))


def _triton() -> str:
    _require_package("triton", "triton")
    _require_device()
    driver = _imported("triton.runtime", "driver")
    try:
        utilities = driver.active.utils  # a C module, which Triton builds now or finds in its cache
    except Exception as error:
        if not _has_c_compiler():
            raise OSError(_NO_COMPILER) from error
        needs = "it needs a working C compiler, Python's headers and libcuda"
        raise OSError(f"Triton does not start ({needs}): {_first_line(error)}") from error
    builds_each_launcher = not hasattr(utilities, "launch")  # as older versions do
    if builds_each_launcher and not _has_c_compiler():
        raise OSError(_NO_COMPILER)
    return "CUDA"


def _cuda_library() -> str:
    library = _native.load("cuda_compact")
    _require_ampere("libcuda_compact.so")
    if not hasattr(library, "katok_cuda_check"):
        raise OSError("libcuda_compact.so is from an earlier version; reinstall katok")
    library.katok_cuda_check.restype = ctypes.c_char_p
    if error := library.katok_cuda_check(ctypes.c_int64(torch.cuda.current_device())):
        raise OSError(f"libcuda_compact.so does not run here: {error.decode()}")
    return "CUDA"


def _torch() -> str:
    _require_ampere("PyTorch's varlen_attn")
    _imported("torch.nn.attention.varlen", "varlen_attn")
    return "varlen_attn"


def _require_flash(version: int) -> None:
    function = _imported(FLASH_MODULES[version], "flash_attn_varlen_func")
    # Version 2.8 ships an early draft of version 4 under the same name.
    if version == 4 and "deterministic" not in inspect.signature(function).parameters:
        raise OSError("flash_attn.cute is older than FlashAttention-4")


@functools.cache
def flash_version() -> int:
    """The fastest FlashAttention for this chip whose function imports."""
    versions: tuple[int, ...] = (3, 4, 2)
    if torch.cuda.is_available():
        versions = _FLASH_VERSIONS.get(torch.cuda.get_device_capability()[0], (2,))
    reasons = {
        version: f"FlashAttention-{version} does not suit this GPU" for version in FLASH_MODULES
    }
    for version in versions:
        try:
            _require_flash(version)
            return version
        except OSError as error:
            reasons[version] = str(error)
    found = [reasons[version] for version, module in FLASH_MODULES.items() if _is_installed(module)]
    raise OSError("; ".join(found) or "not installed; pip install 'katok[flash-attn]'")


def _flash_attn() -> str:
    name = f"FlashAttention-{flash_version()}"
    _require_ampere(name)
    return name


def _xformers() -> str:
    _require_package("xformers", "katok[xformers]")
    _imported("xformers.ops", "memory_efficient_attention")
    _imported("xformers.ops.fmha.attn_bias", "_SeqLenInfo")
    _require_device()
    return "CUDA"


CHECKS: dict[str, Callable[[], str]] = {
    "cpu": _native.isa,
    "triton": _triton,
    "reference": lambda: "plain PyTorch",
    "cuda": _cuda_library,
    "torch": _torch,
    "flash_attn": _flash_attn,
    "xformers": _xformers,
}
