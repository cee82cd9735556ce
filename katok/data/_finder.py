"""From a name in a list to the file or folder that it stands for."""

import functools
import os
from pathlib import Path

from .._base import InputError
from ..video import IMAGE_SUFFIXES, VIDEO_SUFFIXES, suffix_of
from ._stamps import Stamp, stamp_of

MEDIA_SUFFIXES = VIDEO_SUFFIXES | IMAGE_SUFFIXES
_FOLDERS_REMEMBERED = 4096


def as_name(cell: str) -> str:
    """Returns a path as a list writes it, without quotes and with forward slashes."""
    if len(cell) > 2 and cell[0] + cell[-1] in ('""', "''", "“”"):
        cell = cell[1:-1]
    return cell.replace("\\", "/")


def has_media_suffix(cell: str) -> bool:
    return suffix_of(as_name(cell)) in MEDIA_SUFFIXES


class Finder:
    """Looks for clips under a root. A name may lack its suffix, as an id does."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.searched: dict[
            Path, Stamp
        ] = {}  # the folders whose contents have decided a clip's name
        self._files_by_stem = functools.lru_cache(_FOLDERS_REMEMBERED)(_files_by_stem)

    def exists(self, name: str) -> bool:
        return os.path.exists(self.root / name)  # noqa: PTH110 (Path.exists fails on a long name)

    def note_search(self, name: str) -> None:
        folder = (self.root / name).parent
        if folder not in self.searched:
            self.searched[folder] = stamp_of(folder)

    def matches(self, cell: str) -> list[str]:
        """Returns the names of the clips on disk that a cell may stand for."""
        name = as_name(cell)
        if not name:
            return []
        path = self.root / name
        if os.path.isfile(path):  # noqa: PTH113
            return [name]
        files = self._files_by_stem(path.parent).get(path.name, [])
        videos = [file for file in files if suffix_of(file) in VIDEO_SUFFIXES]
        # A picture with the name of a video or of a folder of frames is only its cover.
        if _holds_images(path):
            return [name]
        return sorted(name + file.removeprefix(path.name) for file in videos or files)

    def find(self, cell: str) -> str | None:
        """Returns the name of the clip on disk that a cell stands for, if there is one."""
        self.note_search(as_name(cell))
        names = self.matches(cell)
        if len(names) > 1:
            choices = " or ".join(names)
            raise InputError(f"{cell!r} could be {choices}; write its suffix in the list")
        return names[0] if names else None

    def is_clip(self, cell: str) -> bool:
        """Returns whether a cell is the name of a clip, even if of one that is missing."""
        return has_media_suffix(cell) or bool(self.matches(cell))


def _files_by_stem(folder: Path) -> dict[str, list[str]]:
    try:
        names = os.listdir(folder)  # noqa: PTH208
    except (OSError, ValueError):
        return {}
    files: dict[str, list[str]] = {}
    for name in names:
        if suffix_of(name) in MEDIA_SUFFIXES:
            files.setdefault(name.rpartition(".")[0], []).append(name)
    return files


def _holds_images(folder: Path) -> bool:
    try:
        with os.scandir(folder) as entries:
            return any(suffix_of(entry.name) in IMAGE_SUFFIXES for entry in entries)
    except (OSError, ValueError):
        return False
