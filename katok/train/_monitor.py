"""Logs losses and pictures during training: to JSONL, to TensorBoard and to standard error."""

import json
import math
import sys
from collections.abc import Mapping
from pathlib import Path

from .._base import make_folder, require, warn, write_text
from ..video import write_video
from ._recipe import Validation

_MAX_REMEMBERED_NOTES = 1000
_SUMMARISED = ("loss", "tokens", "psnr", "clips_per_second")


class Monitor:
    """Writes a run's logs. Only the first rank has one."""

    def __init__(self, run: Path, first_step: int, tensorboard: bool) -> None:
        self._run = run
        self._log = run / "metrics.jsonl"
        self._warned: set[str] = set()
        # Steps after the checkpoint will be taken again. With none, so will step 0's validation.
        first_new = first_step + 1 if first_step else 0
        if self._log.exists():
            lines = self._log.read_text().splitlines(keepends=True)
            whole = (line for line in lines if line.endswith("}\n"))
            kept = (line for line in whole if json.loads(line)["step"] < first_new)
            write_text(self._log, "".join(kept))
        self._board = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self._board = SummaryWriter(run / "tensorboard", purge_step=first_new)

    @staticmethod
    def check(tensorboard: bool) -> None:
        if tensorboard:
            require("tensorboard", "train")

    def log(self, step: int, metrics: Mapping[str, float]) -> None:
        finite = {name: value if math.isfinite(value) else None for name, value in metrics.items()}
        with self._log.open("a") as file:
            file.write(json.dumps({"step": step, **finite}) + "\n")
        if self._board:
            for name, value in metrics.items():
                self._board.add_scalar(name, value, step)
        if not sys.stderr.isatty():  # where there is no progress bar
            say(f"step {step}: {summary(metrics)}")

    def validation(self, step: int, result: Validation) -> None:
        self.log(step, {f"validation/{name}": value for name, value in result.metrics.items()})
        if result.picture is not None:
            write_video(
                result.picture, make_folder(self._run / "pictures") / f"step-{step:08d}.png"
            )
            if self._board:
                self._board.add_image("validation", result.picture[:, 0], step)

    def warn_once(self, note: str) -> None:
        if note in self._warned:
            return
        warn(note)
        if len(self._warned) < _MAX_REMEMBERED_NOTES:
            self._warned.add(note)

    def close(self) -> None:
        if self._board:
            self._board.close()


def summary(metrics: Mapping[str, float]) -> str:
    """Gives the few metrics that fit on one line."""
    shown = {
        name: value for name, value in metrics.items() if name.rpartition("/")[2] in _SUMMARISED
    }
    return ", ".join(f"{name} {value:.4g}" for name, value in shown.items())


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
