"""Data sets of clips, and the latent cache."""

from ._caching import CacheJob, build_cache, encode_clips
from ._clip import Clip
from ._clip_set import ClipSet
from ._config import DataConfig
from ._latents import LatentDataset, cache_statistics, cache_summary
from ._listing import is_data_set, list_clips
from ._manifest import is_cache, read_manifest
from ._prefetch import prefetched
from ._sampling import ClipSampler, item_of
from ._starts import load, load_all
from ._survey import survey
from ._walk import is_frame_folder

__all__ = [
    "CacheJob",
    "Clip",
    "ClipSampler",
    "ClipSet",
    "DataConfig",
    "LatentDataset",
    "build_cache",
    "cache_statistics",
    "cache_summary",
    "encode_clips",
    "is_cache",
    "is_data_set",
    "is_frame_folder",
    "item_of",
    "list_clips",
    "load",
    "load_all",
    "prefetched",
    "read_manifest",
    "survey",
]
