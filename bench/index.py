"""Measures the first and the second start on large data sets: python -m bench.index

Each start runs in a new process. The sets are made of links to one tiny clip, shard or cache shard,
so they take little disk. It needs Linux.
"""

import io
import json
import multiprocessing
import os
import re
import resource
import shutil
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
import tyro

from katok import LatentDataset, write_video
from katok._base import Ranks, text_table
from katok._store import write_tensors
from katok.data import ClipSampler, DataConfig, item_of, list_clips, prefetched
from katok.data._manifest import STATISTICS_FILE, Manifest, write_manifest
from katok.video import Selection, demo_clip

Kind = Literal["list", "cache", "folders", "shards"]

FOLDER_CLIPS = 1000  # also those of a tar shard
CACHE_SHARD_CLIPS = 256
CLASSES = 600
SHAPE = (4, 16, 16)
BATCH = 32
WORKERS = 2
LOOKUPS = 100_000  # clips that a worker looks up, from all over the set
LINKS = 50_000  # to one file, at most
SETTLING_SECONDS = 2.5  # an index does not trust what was written later than this
MB = 1e6


@dataclass(frozen=True)
class Arguments:
    kinds: tuple[Kind, ...] = ("list", "cache", "folders", "shards")
    listed: tuple[int, ...] = (1_000_000, 10_000_000)
    """The numbers of clips in the lists and the caches."""
    files: tuple[int, ...] = (100_000,)
    """The numbers of clips in the folders and the tar shards."""
    scratch: Path | None = None
    """Where to make the sets, such as on a cluster's shared file system."""


def clip_name(number: int) -> str:
    return f"clip_{number:018d}"


def link_all(source: Path, targets: Sequence[Path]) -> None:
    for number, target in enumerate(targets):
        if number % LINKS == 0:
            source = shutil.copy(source, target)
        else:
            target.hardlink_to(source)


def make_folders(root: Path, clip: Path, count: int) -> Path:
    for number in range(count // FOLDER_CLIPS):
        folder = root / f"{number:05d}"
        folder.mkdir()
        link_all(clip, [folder / f"{clip_name(n)}.mp4" for n in range(FOLDER_CLIPS)])
    return root


def make_list(root: Path, clip: Path, count: int) -> Path:
    """Every listed clip exists, since all the folders are links to the first."""
    make_folders(root, clip, FOLDER_CLIPS)
    for number in range(1, count // FOLDER_CLIPS):
        (root / f"{number:05d}").symlink_to("00000")
    with (root / "list.csv").open("w") as file:
        file.write("path,label\n")
        for number in range(count):
            folder, place = divmod(number, FOLDER_CLIPS)
            file.write(f"{folder:05d}/{clip_name(place)}.mp4,class {number % CLASSES}\n")
    return root / "list.csv"


def make_shards(root: Path, clip: Path, count: int) -> Path:
    """Each sample has a video, a record and a caption."""
    source = clip.with_suffix(".tar")
    with tarfile.open(source, "w") as shard:
        for number in range(FOLDER_CLIPS):
            record = json.dumps({"label": number % CLASSES}).encode()
            for suffix, data in (("mp4", clip.read_bytes()), ("json", record), ("txt", b"a clip")):
                member = tarfile.TarInfo(f"{clip_name(number)}.{suffix}")
                member.size = len(data)
                shard.addfile(member, io.BytesIO(data))
    link_all(source, [root / f"{number:05d}.tar" for number in range(count // FOLDER_CLIPS)])
    return root


def make_cache(root: Path, clip: Path, count: int) -> Path:
    clips = CACHE_SHARD_CLIPS
    manifest = Manifest(
        tokenizer="none",
        tokenizer_hash="",
        latent_channels=1,
        registers=1,
        grid=(1, 1, 1),
        class_names=("only",),
        selection=Selection(SHAPE[1:], SHAPE[0]),
        runs=1,
        videos=count,
        videos_hash="",
        shard_videos=clips,
    )
    tensors = {
        "values": torch.zeros(clips, 1),
        "mask": torch.zeros(clips, 1, dtype=torch.bool),
        "counts": torch.ones(clips, dtype=torch.int64),
        "labels": torch.zeros(clips, dtype=torch.int64),
    }
    source = clip.with_suffix(".safetensors")
    names = json.dumps([clip_name(number) for number in range(clips)])
    write_tensors(source, tensors, {"names": names, "skipped": "[]"})
    link_all(source, [root / name for name in manifest.shards])
    write_manifest(root, manifest)
    (root / STATISTICS_FILE).touch()
    return root


MAKERS = {"list": make_list, "cache": make_cache, "folders": make_folders, "shards": make_shards}


def megabytes(file: str, field: str) -> float:
    match = re.search(rf"^{field}:\s+(\d+) kB", Path("/proc/self", file).read_text(), re.MULTILINE)
    assert match
    return int(match[1]) * 1024 / MB


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def first_batch(kind: Kind, path: Path) -> tuple[int, Callable[[int], object]]:
    """Opens a set as training does, and loads a batch. Gives its size, and how a clip is looked up."""
    if kind == "cache":
        cache = LatentDataset(path)
        items = [item_of(number, 0, len(cache)) for number in range(BATCH)]
        next(prefetched(lambda job: cache.collate([cache[n] for n in job]), [items], WORKERS))
        return len(cache), lambda number: int(cache.counts[number] + cache.labels[number])
    clips = list_clips(path)
    sampler = ClipSampler(clips, DataConfig(shapes=(SHAPE,), workers=WORKERS), seed=0)
    batch = next(sampler.batches(BATCH, Ranks(torch.device("cpu")), range(1)))
    assert not batch.skipped
    return clips.count, clips.clip


def start(kind: Kind, path: Path) -> dict[str, float]:
    """Runs in a new process, which has imported katok and done no more."""
    multiprocessing.set_start_method("fork", force=True)
    imported = megabytes("status", "RssAnon")
    resident = megabytes("status", "VmRSS")
    began = time.perf_counter()
    began_cpu = cpu_seconds()
    count, look_up = first_batch(kind, path)
    result = {
        "seconds": time.perf_counter() - began,
        "cpu": cpu_seconds() - began_cpu,
        "imported": imported,
        "own": megabytes("status", "RssAnon") - imported,
        "peak": megabytes("status", "VmHWM") - resident,
    }

    def worker_memory(numbers: range) -> float:
        for number in numbers:
            look_up(number)
        return megabytes("smaps_rollup", "Private_Dirty")

    everywhere = range(0, count, max(1, count // LOOKUPS))
    before, after = prefetched(worker_memory, [range(BATCH), everywhere], 1)
    return result | {"worker_before": before, "worker_after": after}


def in_a_new_process(kind: Kind, path: Path) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(start, kind, path).result()


def measure(kind: Kind, count: int, scratch: Path) -> dict[str, str]:
    indexes = scratch / "indexes"
    os.environ["KATOK_INDEX_DIR"] = str(indexes)
    write_video(demo_clip(SHAPE[0], SHAPE[1]), scratch / "clip.mp4")
    (scratch / "data").mkdir()
    path = MAKERS[kind](scratch / "data", scratch / "clip.mp4", count)
    time.sleep(SETTLING_SECONDS)

    first = in_a_new_process(kind, path)
    second = in_a_new_process(kind, path)
    return {
        "set": f"{kind}, {count:,}",
        "first s (CPU s)": f"{first['seconds']:.1f} ({first['cpu']:.1f})",
        "first peak MB": f"{first['peak']:,.0f}",
        "second s (CPU s)": f"{second['seconds']:.2f} ({second['cpu']:.2f})",
        "own MB": f"{second['own']:.0f}",
        "imports MB": f"{second['imported']:.0f}",
        "worker MB": f"{second['worker_before']:.1f} to {second['worker_after']:.1f}",
        "index MB": f"{sum(file.stat().st_size for file in indexes.glob('*')) / MB:,.0f}",
    }


def main(args: Arguments) -> None:
    rows = []
    for kind in args.kinds:
        for count in args.listed if kind in ("list", "cache") else args.files:
            with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
                rows.append(measure(kind, count, Path(scratch)))
    print(text_table(rows))


if __name__ == "__main__":
    main(tyro.cli(Arguments, description=__doc__))
