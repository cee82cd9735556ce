"""The command line as a user meets it."""

import contextlib
import functools
import io
import subprocess
import sys
from collections.abc import Iterator

from katok import KATok
from katok.cli._main import run as katok

from .harness import OURS, Work
from .tokenizer import Job
from .videos import video_flops, write_input

_FRAMES = 160


def command_line(job: Job) -> Iterator[Work]:
    """`reconstruct` runs in this process, so that start-up is left out; loading the model is not."""
    side = job.setting.shape[1]
    source = job.scratch / "input.mp4"
    write_input(source, job.video, _FRAMES, (side, side))
    arguments = [
        "reconstruct",
        str(source),
        "-o",
        str(job.scratch / "output.mp4"),
        "--device",
        str(job.ranks.device),
    ]

    def reconstruct() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            assert katok(arguments) == 0

    model = KATok.from_pretrained("tiny")
    flops = video_flops(model.config, _FRAMES, (side, side))
    kind = "footage" if job.video else "drawn"
    name = f"katok reconstruct with {model.name}, {_FRAMES} frames of {side}×{side}, {kind}, without start-up"
    yield Work(name, {OURS: lambda: reconstruct}, flops=flops, items=_FRAMES, unit="frames")
    for words in (["--help"], ["reconstruct", "--help"]):
        show = functools.partial(subprocess.check_output, [sys.executable, "-m", "katok", *words])
        yield Work(f"katok {' '.join(words)}", {OURS: lambda show=show: show})
