"""Result files."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from katok._base._files import make_folder
from katok._base._schema import read_record, write_record
from katok._base._timing import matmul_rate

from .harness import Entry
from .meters import machine

_FORMAT = "katok-benchmarks"
_VERSION = 2
FOLDER = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Results:
    machine: dict[str, Any]
    matmul_flops: float
    entries: tuple[Entry, ...]


@functools.cache
def _matmul_flops(device: torch.device, dtype: torch.dtype) -> float:
    return matmul_rate(device, dtype, 1)


def save(path: Path, entries: list[Entry], device: torch.device, dtype: torch.dtype) -> None:
    results = Results(machine(device, dtype), _matmul_flops(device, dtype), tuple(entries))
    write_record(make_folder(path.parent) / path.name, _FORMAT, _VERSION, results)


def load(path: Path) -> Results:
    return read_record(path, _FORMAT, _VERSION, Results)
