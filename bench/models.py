"""Running the model benchmarks."""

import gc
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch

from katok._base._errors import one_line
from katok._base._ranks import join

from . import commands, generator, report, results, tokenizer
from .harness import OURS, Entry, compare, exit_if_failed
from .settings import SETTINGS

GROUPS = {
    "reconstruction": tokenizer.reconstruction,
    "tokenizer-training": tokenizer.training,
    "stages": tokenizer.stages,
    "generator-training": generator.training,
    "sampling": generator.sampling,
    "end-to-end": generator.end_to_end,
    "loader": tokenizer.loader,
    "commands": commands.command_line,
    "paper-step": tokenizer.paper_step,
}
USUAL_GROUPS = tuple(name for name in GROUPS if name != "paper-step")


@dataclass(frozen=True)
class Arguments:
    """Measures the models beside the same ones in plain PyTorch. Take timings on an idle machine."""

    setting: Literal["h200", "cpu", "small"] | None = None
    """By default h200 on a GPU, and cpu elsewhere."""
    only: tuple[Literal[tuple(GROUPS)], ...] = ()
    """By default all but paper-step."""
    match: str = ""
    """Only the work whose name holds this text, such as `cascaded`."""
    contenders: tuple[str, ...] = ()
    """Only these beside katok, such as "plain, compiled". By default all."""
    rounds: int | None = None
    """By default the setting's."""
    data: str | None = None
    """A data set for the loader. By default a drawn clip."""
    video: str | None = None
    """Footage of at least 160 frames, for the command line. By default a drawn clip."""
    trained: tuple[str, str] | None = None
    """A trained cascaded generator and its tokenizer, for end-to-end. By default the weights are random."""
    output: Path | None = None
    """By default a file in bench/results."""


def _measured(group: str, job: tokenizer.Job, args: Arguments) -> Iterator[list[Entry]]:
    """Each work's entries. A group that cannot set up its work gives one failed entry."""
    try:
        for work in GROUPS[group](job):
            if args.match not in work.name:
                continue
            work.keep_only(args.contenders)
            rounds = work.rounds or args.rounds or job.setting.rounds
            yield compare(work, job.ranks, job.setting.dtype, rounds)
            gc.collect()
            torch.compiler.reset()
    except Exception as error:
        yield [Entry(group, OURS, job.ranks.size, one_line(error)[:200], failed=True)]


def main(args: Arguments) -> None:
    entries: list[Entry] = []
    with join() as ranks, tempfile.TemporaryDirectory() as scratch:
        setting = SETTINGS[args.setting or ("h200" if ranks.device.type == "cuda" else "cpu")]
        job = tokenizer.Job(setting, ranks, Path(scratch), args.data, args.video, args.trained)
        name = "-".join([*(args.only or ["models"]), *re.findall(r"\w+", args.match)])
        output = args.output or results.FOLDER / f"{name}-{ranks.size}.json"
        if ranks.first:  # this measures the machine, which a crashed kernel would rule out
            results.save(output, entries, ranks.device, setting.dtype)
        for group in args.only or USUAL_GROUPS:
            for found in _measured(group, job, args):
                entries += found
                if ranks.first:
                    print(report.table(found), end="\n\n", flush=True)
                    results.save(output, entries, ranks.device, setting.dtype)
    if not entries:
        raise SystemExit(f"no work's name holds {args.match!r}")
    exit_if_failed(entries)
