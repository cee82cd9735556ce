"""What a latent cache says of itself. docs/formats.md describes the format."""

import math
from dataclasses import dataclass
from pathlib import Path

from .._base import PathLike, read_record, to_plain, write_json
from .._store import EXACT_BITS, checked_bits
from ..video import Selection

FORMAT = "katok-cache"
MANIFEST_FILE = "cache.json"
STATISTICS_FILE = "statistics.safetensors"  # written last, so it marks the cache as whole

_VERSION = 2  # adds 16 and 8 bits; exact caches are still written as version 1


@dataclass(frozen=True)
class Manifest:
    tokenizer: str
    tokenizer_hash: str
    latent_channels: int
    registers: int
    grid: tuple[int, int, int]
    class_names: tuple[str, ...]
    selection: Selection
    runs: int  # clips taken from each video
    videos: int
    videos_hash: str
    shard_videos: int
    bits: int = EXACT_BITS

    def __post_init__(self) -> None:
        checked_bits(self.bits)

    @property
    def version(self) -> int:
        return 1 if self.bits == EXACT_BITS else _VERSION

    @property
    def max_tokens(self) -> int:
        return self.registers + math.prod(self.grid)

    @property
    def shards(self) -> list[str]:
        return list(map(shard_name, range(math.ceil(self.videos / self.shard_videos))))


def shard_name(number: int) -> str:
    return f"shard-{number:06d}.safetensors"


def is_cache(path: PathLike) -> bool:
    return Path(path, MANIFEST_FILE).is_file()


def read_manifest(folder: PathLike) -> Manifest:
    return read_record(Path(folder, MANIFEST_FILE), FORMAT, _VERSION, Manifest)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    values = to_plain(manifest)
    if manifest.version == 1:
        del values["bits"]
    write_json(folder / MANIFEST_FILE, {"format": FORMAT, "version": manifest.version, **values})
