"""Times the training loader beside torchcodec: python -m bench.loader FOLDER

Both read the same frames of the same clips, cropped to the centre and resized, in as many worker
processes of one thread each. torchcodec is fed through PyTorch's `DataLoader`, as its users do.
It must be installed, with FFmpeg's shared libraries.
"""

import functools
import random
import resource
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
import tyro
from torch import Tensor
from torch.utils.data import DataLoader
from torchcodec.decoders import VideoDecoder
from torchcodec.transforms import CenterCrop, Resize

from katok._base import text_table
from katok.data import Clip, list_clips, prefetched
from katok.video import Selection, psnr, to_float

END_MARGIN = 8  # frames; torchcodec can raise at the very end of a clip


@dataclass(frozen=True)
class Arguments:
    data: tyro.conf.Positional[str]
    """A folder or a list of video files."""
    frames: int = 16
    size: int = 256
    workers: int = 2
    batch: int = 4
    rounds: int = 5
    """Each reads every clip once, from other random starts."""


class Sample(NamedTuple):
    clip: Clip
    start: int


Read = Callable[[Sample, Arguments], Tensor]  # gives uint8 (3, T, H, W)


def with_katok(sample: Sample, args: Arguments) -> Tensor:
    with sample.clip.open() as source:
        selection = Selection((args.size, args.size), args.frames, sample.start)
        return selection.read(source, strict=True)


def with_torchcodec(sample: Sample, args: Arguments, *, seek_mode: str, inside: bool) -> Tensor:
    """Crops and resizes `inside` the decoder's filters, or afterwards with PyTorch."""
    size = (args.size, args.size)
    side = shorter_side(sample.clip)
    transforms = [CenterCrop((side, side)), Resize(size)] if inside else None
    decoder = VideoDecoder(
        sample.clip.path, seek_mode=seek_mode, num_ffmpeg_threads=1, transforms=transforms
    )
    frames = decoder.get_frames_in_range(sample.start, sample.start + args.frames).data
    if not inside:
        top, left = ((length - side) // 2 for length in frames.shape[2:])
        centre = frames[:, :, top : top + side, left : left + side]
        frames = F.interpolate(centre, size, mode="bicubic", antialias=True)
    return frames.transpose(0, 1)


@functools.cache
def shorter_side(clip: Clip) -> int:
    """Is worked out before the timing, so torchcodec opens each file only once."""
    metadata = VideoDecoder(clip.path, seek_mode="approximate").metadata
    return min(metadata.height, metadata.width)


RIVALS: dict[str, Read] = {
    f"torchcodec, {seek_mode} seeks, resized {place}": functools.partial(
        with_torchcodec, seek_mode=seek_mode, inside=inside
    )
    for seek_mode in ("exact", "approximate")
    for place, inside in (("in the decoder", True), ("by PyTorch", False))
}
READERS: dict[str, Read] = {"katok": with_katok} | RIVALS


def batches_of(read: Read, samples: list[Sample], args: Arguments) -> Iterable[Tensor]:
    def stacked(batch: list[Sample]) -> Tensor:
        return torch.stack([read(sample, args) for sample in batch])

    if read is with_katok:
        jobs = (samples[at : at + args.batch] for at in range(0, len(samples), args.batch))
        return prefetched(stacked, jobs, args.workers)
    return DataLoader(
        samples,  # type: ignore[arg-type]
        args.batch,
        collate_fn=stacked,
        num_workers=args.workers,
        multiprocessing_context="fork" if args.workers else None,
    )


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def last_starts(args: Arguments) -> dict[Clip, int]:
    """Gives the latest start of each clip that is long enough."""
    starts = {}
    for clip in list_clips(args.data).clips:
        shorter_side(clip)
        with clip.open() as source:
            if source.count >= args.frames:
                starts[clip] = max(0, source.count - args.frames - END_MARGIN)
    return starts


def main(args: Arguments) -> None:
    torch.set_num_threads(1)
    clips = last_starts(args)
    wall: dict[str, list[float]] = {name: [] for name in READERS}
    cpu: dict[str, list[float]] = {name: [] for name in READERS}
    agreement: dict[str, list[float]] = {name: [] for name in READERS}
    draw = random.Random(0)
    for _ in range(args.rounds):
        samples = [Sample(clip, draw.randint(0, last)) for clip, last in clips.items()]
        pixels = {}
        for name in draw.sample(list(READERS), len(READERS)):
            began = time.perf_counter()
            began_cpu = cpu_seconds()
            pixels[name] = list(batches_of(READERS[name], samples, args))
            wall[name].append(time.perf_counter() - began)
            cpu[name].append(cpu_seconds() - began_cpu)
        for name in RIVALS:
            for ours, theirs in zip(pixels["katok"], pixels[name], strict=True):
                agreement[name] += psnr(to_float(theirs), to_float(ours)).tolist()

    read = args.rounds * len(clips)
    rows = [
        {
            "reader": name,
            "clips/s": f"{read / sum(wall[name]):.1f}",
            "CPU ms a clip": f"{1000 * sum(cpu[name]) / read:.0f}",
            "CPU against katok": f"{sum(cpu[name]) / sum(cpu['katok']):.2f}",
            "median dB against katok": f"{statistics.median(agreement[name]):.1f}"
            if name in RIVALS
            else "",
        }
        for name in READERS
    ]
    print(f"{len(clips)} clips, {args.rounds} rounds, {args.workers} workers")
    print(text_table(rows))


if __name__ == "__main__":
    main(tyro.cli(Arguments, description=__doc__))
