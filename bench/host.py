"""What katok's GPU path costs the host, measured with no GPU: launches, waits, and the time spent in Python.

`python -m bench.host --release FOLDER` measures an earlier copy in the same run. Two copies cannot share a process, so
each runs in one of its own, and they take turns.
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

_ROOT = Path(__file__).parents[1]
_SERVE = """
import runpy, sys
import bench  # this folder's, before the other copy's joins the path
sys.path[:0] = sys.argv[1:3]
runpy.run_module("bench.host_calls", run_name="__main__")
"""


@dataclass(frozen=True)
class Arguments:
    """Counts launches and waits on a pretend GPU, and times the host while launches do nothing."""

    release: Path | None = None
    """A checkout of an earlier release, with its kernels built."""
    rounds: int = 9
    """How often each piece of work is timed."""
    dopri5: bool = False
    """Also compare dopri5 in bfloat16 with float32, on the bundled generator. This takes some minutes."""


class _Copy:
    """A process that measures one copy of katok."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack, *options: str) -> None:
        if not (folder / "katok").is_dir():
            raise SystemExit(f"{folder} is no checkout of katok")
        environment = {
            name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"
        }
        command = [
            sys.executable,
            "-c",
            _SERVE,
            folder.resolve(),
            folder.resolve() / "kernels",
            *options,
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._server = stack.enter_context(
            subprocess.Popen(command, cwd=_ROOT, env=environment, **pipes)
        )

    def read(self) -> Any:
        line = self._server.stdout.readline()
        if not line:
            raise SystemExit("a measuring process has failed")
        return json.loads(line)

    def seconds(self, work: str) -> float:
        print(work, file=self._server.stdin, flush=True)
        return self.read()


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.1f} µs"


def _print_row(name: str, cells: list[str], values: list[float]) -> None:
    share = [f"{values[0] / values[1]:.0%}" if values[1] else ""] if len(values) == 2 else []
    print(f"| {' | '.join([name, *cells, *share])} |", flush=True)


def main(args: Arguments) -> None:
    folders = [_ROOT] if args.release is None else [_ROOT, args.release]
    columns = ["", "This copy"] + ([] if args.release is None else ["The release", "Share"])
    with contextlib.ExitStack() as stack:
        options = ["--dopri5"] if args.dopri5 else []
        copies = [_Copy(folder, stack, *options) for folder in folders]
        counts = [copy.read() for copy in copies]
        ratios = [copy.read() for copy in copies]
        works, *_ = [copy.read() for copy in copies]

        print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
        for place, kind in enumerate(("Launches", "Waits")):
            for work in counts[0]:
                values = [each[work][place] for each in counts]
                _print_row(f"{kind} in {work}", [f"{value:,}" for value in values], values)
        for ratio in ratios[0]:
            cells = [f"{each[ratio]:.3f}" for each in ratios]
            _print_row(f"dopri5 in bf16 against fp32: {ratio}", cells, [])
        for work in works:
            # The first round compiles the kernels.
            _, *rounds = [[copy.seconds(work) for copy in copies] for _ in range(1 + args.rounds)]
            medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
            _print_row(f"Host time of {work}", [_duration(each) for each in medians], medians)


if __name__ == "__main__":
    main(tyro.cli(Arguments))
