"""Finding the clips of a data set."""

import errno
import functools
from pathlib import Path

from .._base import InputError, PathLike, Ranks, progress, warn
from ..video import suffix_of
from ._clip import DRAWN
from ._clip_set import ClipSet, DrawnSet, IndexedSet
from ._columns import Columns
from ._found import Found
from ._index_file import Index
from ._indexing import indexed
from ._kinds import LIST_SUFFIXES, Kind, kind_by_name
from ._lists import read_list
from ._shards import list_shard
from ._walk import walk

_UNREAD_TABLES = (".parquet", ".arrow", ".xls", ".xlsx")


def list_clips(
    data: PathLike,
    *,
    images: bool = False,
    root: PathLike | None = None,
    path_column: str | None = None,
    label_column: str | None = None,
    quiet: bool = False,
    ranks: Ranks | None = None,
) -> ClipSet:
    """Lists a folder, a list, a tar shard, one file, or a set that katok draws (`drawn:shapes`).

    A large set is indexed once, and later calls map that index for as long as the set is unchanged.

    Args:
        images: each image is a clip of its own; otherwise a folder of images is one clip.
        root: where a list's relative paths start; by default its own folder.
        path_column, label_column: a list's columns, by name or by number from 1. By default they
            are worked out. A `label_column` of `none` reads no labels.
        quiet: give no warning about what was passed over.
        ranks: those of a job, which then must all make this call. One indexes, and the rest wait.
    """
    if str(data).startswith(DRAWN):
        return DrawnSet(str(data))
    path = Path(data).expanduser()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "no such data set", str(data))

    if path.is_dir():
        start = path
    elif root and suffix_of(path.name) in LIST_SUFFIXES:
        start = Path(root).expanduser()
    else:
        start = path.parent
    columns = Columns(path_column, label_column)
    build = functools.partial(_index_of, path, start, images, columns)
    index = indexed(path, [str(start.absolute()), images, columns], build, ranks)
    clips = IndexedSet(str(data), start, index)

    warnings = list(index.facts["notices"])
    tally = f"passed over {clips.passed_over.line()}"
    if clips.count and clips.passed_over.total() and not quiet:
        warnings.append(f"{data}: found {clips.count} clips, and {tally}")
    if ranks is None or ranks.first:
        for warning in warnings:
            warn(warning)
    if not clips.count:
        wanted = "images" if images else "videos, frame folders or tar shards"
        cause = f"; {tally}" if clips.passed_over.total() else ""
        raise InputError(f"{data} holds no {wanted}{cause}")
    return clips


def is_data_set(path: PathLike) -> bool:
    """Returns whether `path` names many clips, rather than one file."""
    if str(path).startswith(DRAWN):
        return True
    return Path(path).is_dir() or suffix_of(str(path)) in (*LIST_SUFFIXES, ".tar")


def _index_of(path: Path, start: Path, images: bool, columns: Columns) -> Index:
    found = Found()
    with progress(f"indexing {path}", None, log=True) as advance:
        if path.is_dir():
            walk(path, images, found, advance)
            return found.index()

        found.watched.add(path)
        suffix = suffix_of(path.name)
        if suffix in LIST_SUFFIXES:
            read_list(path, start, columns, found, advance)
        elif suffix == ".tar":
            found.add_shard(list_shard(start, path.name, images))
        elif suffix in _UNREAD_TABLES:
            raise InputError(f"{path} is a table of a kind that is not read; save it as CSV")
        elif kind_by_name(path.name) is Kind.ARCHIVE:
            raise InputError(f"{path} is compressed; unpack it first")
        else:
            found.add([path.name], [None])
        return found.index()
