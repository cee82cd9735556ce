"""Loading and calling the compiled libraries."""

import ctypes
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

ISAS = ("portable", "avx2", "avx512")  # in the order of katok_isa_level()
_INTERFACE = 3  # katok_interface() in csrc/cpu/features.cpp
_HUGE_BYTES = 4 << 20
_FOLDER = Path(__file__).parent

# Every op asks for its back end, and `os.environ.get` alone takes longer than the rest of that.
ENVIRONMENT = os.environ._data  # type: ignore[attr-defined]
CPU_ISA = os.environ.encodekey("KATOK_CPU_ISA")


class Heads(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        ("token_stride", ctypes.c_int64),
        ("head_stride", ctypes.c_int64),
    )


class Rows(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("stride", ctypes.c_int64))


class RopeTable(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("rows", ctypes.c_int64), ("width", ctypes.c_int64))


def fields(kind: Any, names: str) -> tuple[tuple[str, Any], ...]:
    """Structure fields of one type."""
    return tuple((name, kind) for name in names.split())


# These views hold bare pointers: the caller keeps the tensor alive until the call returns.
def heads(x: Tensor) -> Heads:
    return Heads(x.data_ptr(), x.stride(0), x.stride(1))


def rows(x: Tensor) -> Rows:
    return Rows(x.data_ptr(), x.stride(0))


def table_fields(table: Tensor | None) -> tuple[int, int, int]:
    """The fields of `RopeTable`, for a contiguous table (..., pairs, 2)."""
    if table is None or not table.numel():
        return 0, 1, 0
    width = 2 * table.shape[-2]
    return table.data_ptr(), table.numel() // width, width


def rope_table(table: Tensor | None) -> RopeTable:
    return RopeTable(*table_fields(table))


def pointer(x: Tensor | None) -> int:
    return 0 if x is None else x.data_ptr()


def unit_stride(x: Tensor) -> Tensor:
    """`x` with a contiguous last axis, copied only if it has none."""
    return x if x.stride(-1) == 1 else x.contiguous()


def float_rows(x: Tensor) -> Tensor:
    return unit_stride(x.float())


def is_built(name: str) -> bool:
    return (_FOLDER / f"lib{name}.so").exists()


@functools.cache
def load(name: str) -> ctypes.CDLL:
    """Raises OSError with the cause. torch is loaded by now, so its OpenMP runtime is the one found."""
    path = _FOLDER / f"lib{name}.so"
    if not is_built(name):
        compiler = "nvcc" if name.startswith("cuda") else "a C++17 compiler"
        raise OSError(f"{path.name} was not built; reinstall katok with {compiler} on PATH")
    library = ctypes.CDLL(str(path))
    # A checkout that was updated but not built again would otherwise compute nonsense.
    if name.startswith("cpu") and getattr(library, "katok_interface", int)() != _INTERFACE:
        raise OSError(f"{path.name} was built from other sources; reinstall katok")
    return library


@functools.cache
def runnable_isas() -> tuple[str, ...]:
    """The builds that exist and that this processor runs, fastest last."""
    level = load("cpu_portable").katok_isa_level()
    return tuple(isa for isa in ISAS[: level + 1] if is_built(f"cpu_{isa}"))


def isa() -> str:
    """The instruction set in use: KATOK_CPU_ISA, or else the fastest."""
    runnable = runnable_isas()
    if not ENVIRONMENT.get(CPU_ISA):
        return runnable[-1]
    chosen = os.environ["KATOK_CPU_ISA"]
    if chosen not in runnable:
        raise OSError(f"KATOK_CPU_ISA={chosen}, but this machine runs only {', '.join(runnable)}")
    return chosen


def argument(value: Any) -> Any:
    """A Python value as the C type that every entry point uses for it."""
    if isinstance(value, Tensor):
        return ctypes.c_void_p(value.data_ptr())
    if isinstance(value, int):
        return ctypes.c_int64(value)
    if isinstance(value, float):
        return ctypes.c_float(value)
    return ctypes.byref(value) if isinstance(value, ctypes.Structure) else value


def call(kernel: str, *arguments: Any) -> None:
    """Runs a CPU kernel."""
    call_with_bytes(kernel, *map(argument, arguments))


def call_with_bytes(kernel: str, *arguments: Any) -> None:
    """As `call`, for arguments that need no conversion: packed structures, or ctypes' own."""
    if getattr(load(f"cpu_{isa()}"), f"katok_{kernel}")(*arguments):
        raise torch.OutOfMemoryError(f"{kernel} could not allocate its scratch memory")


def output(like: Tensor, shape: Sequence[int]) -> Tensor:
    """An uninitialised CPU tensor of `like`'s dtype, for a kernel to fill."""
    fresh = like.new_empty(*shape)  # PyTorch reads bare sizes some microseconds sooner than a tuple
    if fresh.nbytes >= _HUGE_BYTES:
        call("advise_huge_pages", fresh, fresh.nbytes)
    return fresh
