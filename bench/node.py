"""Everything on one 8×H200 node: `python -m bench.node`. With `--small`, the same on two CPU ranks."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
import tyro

from katok._base._files import make_folder, write_text

from . import ops, report, results
from .generator import END_TO_END
from .models import USUAL_GROUPS

_PAPER_VIDEOS_A_SECOND = 15.71  # cascaded, with dopri5, on 8 H200s at a global batch of 256
_RENDEZVOUS = ("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1")


@dataclass(frozen=True)
class Arguments:
    """Runs the checks, the GPU tests, the op benchmarks, and the model benchmarks on 1, 2, 4 and 8 devices."""

    small: bool = False
    """Small models on two ranks, which only checks the harness."""
    data: str | None = None
    """A data set for the loader's benchmark."""
    trained: tuple[str, str] | None = None
    """A trained cascaded generator and its tokenizer, for the rate that is set beside the paper's."""
    output: Path = results.FOLDER / "node"
    """A folder for the result files and report.md."""


class Step(NamedTuple):
    """A process of its own, so that a kernel that leaves the GPU unusable costs no other step."""

    arguments: list[str]  # of `python -m`
    results: Path | None = None


def _op_steps(args: Arguments, folder: Path) -> Iterator[Step]:
    if args.small:
        selections = {"ops": ["--small", "--rounds=1"]}
    else:
        selections = {f"ops-{family}": ["-k", f"[{family}-"] for family in ops.FAMILIES}
        selections["ops-memory"] = ["-k", "memory"]
    for name, selection in selections.items():
        file = folder / f"{name}.json"
        yield Step(["pytest", "-q", "bench", f"--results={file}", *selection], file)


def _model_steps(args: Arguments, folder: Path, ranks: int) -> Iterator[Step]:
    command = ["torch.distributed.run", f"--nproc-per-node={ranks}", *_RENDEZVOUS, "-m", "bench"]
    command += ["--setting", "small" if args.small else "h200"]
    if args.data:
        command += ["--data", args.data]
    if args.trained:
        command += ["--trained", *args.trained]
    selections = (
        {"models": USUAL_GROUPS} if args.small else {name: (name,) for name in USUAL_GROUPS}
    )
    for name, groups in selections.items():
        file = folder / f"{name}-{ranks}.json"
        yield Step([*command, "--output", str(file), "--only", *groups], file)


def _steps(args: Arguments, folder: Path, gpus: int) -> Iterator[Step]:
    if gpus:
        yield Step(["katok", "info", "--check"])
        yield Step(["pytest", "-q", "-m", "gpu", "tests"])
    yield from _op_steps(args, folder)
    scales = [ranks for ranks in (1, 2, 4, 8) if ranks <= gpus]
    for ranks in [min(2, gpus or 2)] if args.small else scales:
        yield from _model_steps(args, folder, ranks)


def _beside_the_paper(found: list[results.Results], small: bool) -> list[str]:
    lines = [
        f"- {entry.contender}, {entry.work}, {entry.devices} device(s): {entry.rate:.2f} videos/s ({entry.note})"
        for each in found
        for entry in each.entries
        if entry.work.startswith(END_TO_END) and entry.rate
    ]
    lines.append(
        f"- the paper, with dopri5 and trained weights, 8 H200s: {_PAPER_VIDEOS_A_SECOND} videos/s"
    )
    if small:
        lines.append("- these small models say nothing about the paper's")
    return lines


def main(args: Arguments) -> None:
    gpus = torch.cuda.device_count()
    if not (gpus or args.small):
        raise SystemExit("there is no CUDA device; --small runs on a CPU")
    folder = make_folder(args.output.resolve())

    found = []
    failures = []
    for step in _steps(args, folder, gpus):
        if step.results:
            step.results.unlink(missing_ok=True)  # an earlier run's figures are not this one's
        command = [sys.executable, "-m", *step.arguments]
        if status := subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode:
            failures.append(
                f"- **FAILED** with status {status}: `python -m {' '.join(step.arguments)}`"
            )
        if step.results and step.results.exists():
            found.append(results.load(step.results))

    text = "\n".join([report.describe(found), "", *_beside_the_paper(found, args.small), *failures])
    write_text(folder / "report.md", f"{text}\n")
    print(text)
    if failures:
        raise SystemExit(f"{len(failures)} step(s) failed; {folder / 'report.md'} lists them")


if __name__ == "__main__":
    main(tyro.cli(Arguments))
