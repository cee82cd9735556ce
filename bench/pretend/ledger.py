"""What a program has asked of the pretend GPU."""

import collections
import sys
from collections.abc import Callable
from pathlib import Path

import torch

_NOT_THE_CALLER = (str(Path(torch.__file__).parent), str(Path(__file__).parent), "<")


class DeviceMixUp(AssertionError):
    """CUDA would refuse this. It is no RuntimeError, so that no fallback in the program can swallow it."""


def caller() -> str:
    """The innermost line outside PyTorch and this package."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_NOT_THE_CALLER):
        frame = frame.f_back
    folder_and_file = frame.f_code.co_filename.split("/")[-2:]
    return f"{'/'.join(folder_and_file)}:{frame.f_lineno}"


class Ledger:
    """Counts launches by name, and the host's waits by cause and line.

    A launch is a Triton kernel, a copy, a graph's replay, or one call of a PyTorch op that computes. On a real
    device some such calls start several kernels: a sort, or a `foreach` over a large model.
    """

    def __init__(self) -> None:
        self.launches: collections.Counter[str] = collections.Counter()
        self.waits: collections.Counter[str] = collections.Counter()
        self.capture: list[Callable[[], None]] | None = None  # the steps of a graph being captured

    def clear(self) -> None:
        self.launches.clear()
        self.waits.clear()

    def launch(self, name: str) -> None:
        if self.capture is None:
            self.launches[name] += 1

    def wait(self, cause: str) -> None:
        if self.capture is not None:
            raise RuntimeError(f"{cause} is not permitted when a stream is capturing")
        self.waits[f"{cause} at {caller()}"] += 1
