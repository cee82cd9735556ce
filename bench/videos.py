"""`katok reconstruct` on a CPU, beside an earlier release: `python -m bench.videos [--release FOLDER] [--video FILE]`.

Each copy runs in a process of its own. The times leave out Python's start-up and the imports. They take in loading the
model, reading the input and writing the output. A release whose PSNR is not ours fails the run.
"""

import contextlib
import functools
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
import tyro

from katok import KATok, iter_video
from katok.codec import plan
from katok.tokenizer import TokenizerConfig, tokenizer_flops
from katok.video import Size, demo_clip, parse_size, video_writer

from . import report, results
from .harness import OURS, Entry, Run, Work, exit_if_failed
from .release import EARLIER

_CPU = torch.device("cpu")
_ROOT = Path(__file__).parents[1]
_SHARED_MODEL = "tiny-v1"  # which every release has
_PSNR_TOLERANCE = 2e-3  # of the PSNR: 0.05 dB at 25 dB
_DRAWN_SIDE = 256


def write_input(path: Path, footage: str | None, frames: int, size: Size) -> None:
    """Writes this many frames of the footage, which repeats if it is too short, or else of a drawn clip."""
    if footage:
        pictures = itertools.cycle(iter_video(footage, 1, size=size))
    else:
        pictures = (
            F.interpolate(frame, size) for frame in demo_clip(frames, _DRAWN_SIDE).split(1, 1)
        )
    with video_writer(path, size, 24) as write:
        for picture in itertools.islice(pictures, frames):
            write(picture)


def video_flops(config: TokenizerConfig, frames: int, size: Size) -> float:
    """Counts the FLOPs of all passes, if every token is kept. The grid architecture's do not depend on that."""
    layout = plan(config, frames, *size)
    lengths = (min(layout.piece[0], frames - start) for start in layout.window_starts(frames))
    grids = (config.grid(tile.shape) for length in lengths for tile in layout.tiles(length))
    return sum(tokenizer_flops(config, grid, math.prod(grid)) for grid in grids)


def _server(folder: Path) -> subprocess.Popen:
    """Starts the copy of katok that lies in `folder`."""
    if not (folder / "katok").is_dir():
        raise SystemExit(f"{folder} holds no katok")
    path = os.pathsep.join(str(place.resolve()) for place in (folder, folder / "kernels"))
    return subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("command_server.py")],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _reconstructor(
    server: subprocess.Popen, contender: str, source: Path, model: str, notes: dict[str, str]
) -> Run:
    output = source.with_name("output.mp4")
    request = json.dumps(
        ["reconstruct", str(source), "-o", str(output), "--model", model, "--device", "cpu"]
    )

    def reconstruct() -> torch.Tensor:
        print(request, file=server.stdin, flush=True)
        psnr = json.loads(server.stdout.readline())["psnr"]
        notes[contender] = f"{psnr:.2f} dB, {output.stat().st_size / 1000:,.0f} kB"
        return torch.tensor(psnr)

    return reconstruct


@dataclass(frozen=True)
class Arguments:
    """Times `katok reconstruct` with tiny-v1 and with the default model. Take timings on an idle machine."""

    release: Path | None = None
    """An earlier, built copy of this repository, which runs tiny-v1 too."""
    video: str | None = None
    """Footage. By default a drawn clip, which is quicker to read and write."""
    clips: tuple[str, ...] = ("160x256x256", "42x720x1280")
    """Frames, height and width."""
    models: tuple[str, ...] = (_SHARED_MODEL, "tiny")
    rounds: int = 3
    output: Path = results.FOLDER / "videos.json"


def _works(args: Arguments, servers: dict[str, subprocess.Popen], source: Path) -> Iterator[Work]:
    for clip in args.clips:
        length, _, sides = clip.partition("x")
        frames = int(length)
        height, width = size = parse_size(sides)
        write_input(source, args.video, frames, size)
        for name in args.models:
            model = KATok.from_pretrained(name)
            notes: dict[str, str] = {}
            contenders = {
                contender: functools.partial(_reconstructor, server, contender, source, name, notes)
                for contender, server in servers.items()
                if contender == OURS or name == _SHARED_MODEL
            }
            is_exact = model.config.architecture == "grid"
            kind = "footage" if args.video else "drawn"
            yield Work(
                f"katok reconstruct with {model.name}, {frames} frames of {width}×{height}, {kind}, without start-up",
                contenders,
                flops=video_flops(model.config, frames, size) if is_exact else 0,
                items=frames,
                unit="frames",
                tolerance=_PSNR_TOLERANCE,
                notes=notes,
            )


def main(args: Arguments) -> None:
    folders = {OURS: _ROOT} | ({EARLIER: args.release} if args.release else {})
    entries: list[Entry] = []
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(_server(folder)) for name, folder in folders.items()}
        for work in _works(args, servers, Path(scratch) / "input.mp4"):
            entries += report.compare_on_the_cpu(work, args.rounds, in_other_processes=True)
    results.save(args.output, entries, _CPU, torch.float32)
    exit_if_failed(entries)


if __name__ == "__main__":
    main(tyro.cli(Arguments))
