"""The clips under a folder: videos, animated images, folders of frames and tar shards."""

import errno
import functools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .._base import Advance
from ..video import IMAGE_SUFFIXES, suffix_of
from ._found import Found
from ._kinds import Kind, kind_of
from ._prefetch import prefetched
from ._shards import list_shard
from ._stamps import Stamp, stamp_of
from ._threads import Threads

# What file servers, cameras and operating systems leave among the data, in lower case.
_SYSTEM_FOLDERS = frozenset({
    "@eadir", "@__thumb", "thumbnails", "thmbnl", "__macosx", "@recycle", "#recycle", "#snapshot",
    "@recently-snapshot", "$recycle.bin", "system volume information", "lost+found",
})  # fmt: skip
_LONG_RUN = 32  # of numbered images; in a longer one, only a few are checked for animation
_SHARD_WORKERS = 16
_FEW_SHARDS = 8  # are not worth starting workers for
_DIGITS = re.compile(r"[0-9]+")

_Parts = tuple[str, ...]  # the way from the root to a folder or a file


def walk(root: Path, images: bool, found: Found, advance: Advance) -> None:
    """Adds the clips: a folder's own by name, then its subfolders', and last the shards'.

    A clip's class is the top folder that it lies in.
    """
    with Threads() as threads:
        walker = _Walker(root, images, found, threads)
        for clips in walker.visit_all():
            advance(clips)

    names = walker.shards
    read = functools.partial(list_shard, root, images=images)
    workers = _SHARD_WORKERS if len(names) > _FEW_SHARDS else 0
    for number, shard in enumerate(prefetched(read, names, workers), 1):
        found.add_shard(shard)
        advance(len(shard.members), f"shard {number} of {len(names)}")


def is_frame_folder(folder: Path) -> bool:
    """Returns whether a folder's only clip is itself. It looks no further than to another clip."""
    found = Found()
    with Threads() as threads:
        walker = _Walker(folder, False, found, threads)
        for _ in walker.visit_all():
            if walker.shards or any(found.names.since(0)):
                return False
    return len(found) == 1


class _Folder(NamedTuple):
    """What lies directly in a folder, sorted by name."""

    parts: _Parts
    real_path: str
    stamp: Stamp
    files: dict[str, Kind]
    subfolders: list[str]
    is_readable: bool = True


class _Walker:
    """Threads read the folders ahead, and the clips are taken from them in order."""

    def __init__(self, root: Path, images: bool, found: Found, threads: Threads) -> None:
        self.shards: list[str] = []
        self._root = root
        self._images = images
        self._found = found
        self._threads = threads
        self._visited: set[str] = set()
        self._videos = 0  # and shards, so far

    def visit_all(self) -> Iterator[int]:
        """Lists every folder. Yields how many clips it has added, as it goes."""
        return self._visit(self._read(()))

    def _visit(self, folder: _Folder) -> Iterator[int]:
        parts = folder.parts
        if folder.real_path in self._visited:
            self._pass_over("links to a folder that is listed already", parts)
            return
        self._visited.add(folder.real_path)
        self._found.watched.add(self._root.joinpath(*parts), folder.stamp)
        if not folder.is_readable:
            self._pass_over("folders that cannot be opened", parts)

        first = len(self._found)
        videos_before = self._videos
        stills = self._take_files(folder)
        has_own_videos = self._videos > videos_before
        yield len(self._found) - first

        wanted = ((*parts, name) for name in folder.subfolders if not _is_system_folder(name))
        subfolders = self._threads.in_order(self._read, wanted)
        for name in folder.subfolders:
            if _is_system_folder(name):
                self._pass_over("hidden, thumbnail or system folders", (*parts, name))
            else:
                yield from self._visit(next(subfolders))
        if not stills:
            return

        has_videos = self._videos > videos_before
        if has_own_videos or (has_videos and not parts):
            is_clip = False
        elif has_videos or len(self._found) > first:
            is_clip = _are_frames(stills, folder.subfolders, self._found.names.since(first))
        else:
            is_clip = True
        if is_clip:
            self._found.insert(first, "/".join(parts), parts[0] if len(parts) > 1 else None)
            yield 1
        else:
            self._pass_over(Kind.STILL.value, (*parts, stills[0]), len(stills))

    def _read(self, parts: _Parts) -> _Folder:
        path = self._root.joinpath(*parts)
        real_path = os.path.realpath(path)
        stamp = stamp_of(path)
        files: list[str] = []
        subfolders: list[str] = []
        try:
            with os.scandir(path) as entries:
                for entry in entries:
                    (subfolders if _is_folder(entry) else files).append(entry.name)
        except OSError:
            if not parts:
                raise
            return _Folder(parts, real_path, stamp, {}, [], is_readable=False)
        files.sort()
        may_be_animated = not self._images and not _is_long_run_of_stills(path, files)
        kinds = {name: _kind_in(path, name, may_be_animated) for name in files}
        return _Folder(parts, real_path, stamp, kinds, sorted(subfolders))

    def _take_files(self, folder: _Folder) -> list[str]:
        """Takes the files that are clips or shards, and returns the stills that may be frames."""
        prefix = "".join(f"{part}/" for part in folder.parts)
        clips = []
        stills = []
        for name, kind in folder.files.items():
            if kind is Kind.VIDEO:
                clips.append(name)
                self._videos += 1
            elif kind is Kind.SHARD:
                self.shards.append(prefix + name)
                self._found.watched.add(self._root / (prefix + name))
                self._videos += 1
            elif kind is Kind.STILL and (self._images or suffix_of(name) in IMAGE_SUFFIXES):
                stills.append(name)
            else:
                self._pass_over(kind.value, (*folder.parts, name))
        if self._images:
            clips += stills
        class_name = folder.parts[0] if folder.parts else None
        self._found.add((prefix + name for name in clips), [class_name] * len(clips))
        return [] if self._images else stills

    def _pass_over(self, reason: str, parts: _Parts, count: int = 1) -> None:
        self._found.passed_over.add(reason, "/".join(parts), count)


def _is_system_folder(name: str) -> bool:
    return name.startswith(".") or name.lower() in _SYSTEM_FOLDERS


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads round in a circle, or somewhere forbidden
        return False


def _open_regular(folder: Path, name: str) -> BinaryIO:
    path = folder / name
    if not path.is_file():  # opening a pipe would wait for ever
        raise OSError(errno.EINVAL, "not a regular file", str(path))
    return path.open("rb")


def _kind_in(folder: Path, name: str, may_be_animated: bool) -> Kind:
    opener = functools.partial(_open_regular, folder, name)
    return kind_of(name, opener, may_be_animated=may_be_animated)


def _numbered_run(names: list[str]) -> list[str]:
    """Returns the largest set of names that differ only in their numbers."""
    patterns = [_DIGITS.sub("0", name) for name in names]
    commonest = Counter(patterns).most_common(1)[0][0]
    return [name for name, pattern in zip(names, patterns, strict=True) if pattern == commonest]


def _is_long_run_of_stills(folder: Path, names: list[str]) -> bool:
    """Returns whether a folder's images are plainly frames, which saves opening every one."""
    images = [name for name in names if suffix_of(name) in IMAGE_SUFFIXES]
    if len(images) <= _LONG_RUN or len(_numbered_run(images)) < len(images):
        return False
    sample = (images[0], images[len(images) // 2], images[-1])
    return all(_kind_in(folder, name, may_be_animated=True) is Kind.STILL for name in sample)


def _are_frames(stills: list[str], subfolders: list[str], beneath: Iterable[str]) -> bool:
    """Tells the frames of a folder that has clips beneath it from those clips' cover pictures."""
    stems = [Path(name).stem for name in _numbered_run(stills)]
    uncovered = set(stems).difference(subfolders, (Path(name).stem for name in beneath))
    return sum(stem in uncovered for stem in stems) > 1
