"""Which of a list's columns holds the paths, and which the labels."""

from typing import NamedTuple

from .._base import InputError
from ..video import VIDEO_SUFFIXES, frame_names, suffix_of
from ._finder import Finder, as_name, has_media_suffix
from ._table import Row, Table, column_name, is_whole_number

# Each in the order of preference. Something-Something's `label` is a caption of its `template`.
PATH_COLUMNS = (
    "path", "file", "filename", "file_name", "filepath", "video", "video_path", "image",
    "youtube_id",
)  # fmt: skip
LABEL_COLUMNS = (
    "label", "class", "class_name", "category", "labels", "label_name", "classname", "action",
    "activity", "tag", "target", "class_id", "label_id", "category_id", "class_index",
)  # fmt: skip
OTHER_COLUMNS = (
    "", "id", "index", "caption", "text", "prompt", "description", "title", "url", "split",
    "subset", "duration", "length", "frames", "num_frames", "total_frames", "fps", "width",
    "height", "size", "start", "end", "score", "note", "notes",
)  # fmt: skip
_PATH_WORDS = ("path", "file", "filename", "video", "clip", "image", "name", "folder", "dir", "id")
_NO_LABELS = "none"
_FOLDERS_COUNTED = 8  # to tell a column of frame counts from one of labels

PATH_SETTING = "--path-column (data.path_column in a config)"
LABEL_SETTING = "--label-column (data.label_column in a config)"


class Columns(NamedTuple):
    """A user's choice of columns, each by name or by number from 1."""

    path: str | None = None
    label: str | None = None


def is_header_word(cell: str) -> bool:
    """Returns whether a cell is made of words that head a column of paths, like `video_names`."""
    return all(word.removesuffix("s") in _PATH_WORDS for word in column_name(cell).split("_"))


def path_column(table: Table, chosen: str | None, finder: Finder) -> int:
    """Returns the column of paths: the one chosen, the one so named, or the one that has clips."""
    if chosen is not None:
        return _column(table, chosen, PATH_SETTING)
    sample = table.sample()
    columns = range(table.width)
    found = {column: _clips_in(sample, column, finder) for column in columns}

    named = _named(table, PATH_COLUMNS) if table.header else [0]
    for column in named:
        if found[column] or (table.header and table.header[column] == "youtube_id"):
            return column
    if not any(found.values()):
        by_suffix = [c for c in columns if any(has_media_suffix(row.cell(c)) for row in sample)]
        return (named + by_suffix + [0])[0]

    # A small number, such as a label, may happen to be the id of a clip too.
    most = max(map(len, found.values()))
    rivals = [column for column in columns if 2 * len(found[column]) > most]
    with_videos = [c for c in rivals if any(suffix_of(name) in VIDEO_SUFFIXES for name in found[c])]
    rivals = with_videos or rivals
    if all(found[column] == found[rivals[0]] for column in rivals):  # an id and its file's name
        return rivals[0]
    titles = _titles(table, rivals)
    raise InputError(f"{table.path}: {titles} all name clips; choose one with {PATH_SETTING}")


def label_column(
    table: Table, paths: int, chosen: str | None, finder: Finder, notices: list[str]
) -> int | None:
    """Returns the column of labels, if there is one. It may add a warning to `notices`."""
    if chosen is not None:
        is_none = column_name(chosen) == _NO_LABELS
        return None if is_none else _column(table, chosen, LABEL_SETTING)
    others = [column for column in table.filled_columns() if column != paths]
    if table.header is None:
        return _label_by_place(table, paths, others, finder)
    if "template" in table.header and table.header[paths] == "id":
        return table.header.index("template")
    if named := [column for column in _named(table, LABEL_COLUMNS) if column != paths]:
        return named[0]

    unknown = [column for column in others if table.header[column] not in OTHER_COLUMNS]
    if not unknown:
        return None
    titles = _titles(table, unknown)
    if table.header[paths] in PATH_COLUMNS:
        remedy = f"to read them, set {LABEL_SETTING}"
        notices.append(f"{table.path}: no labels are read from {titles}; {remedy}")
        return None
    if len(unknown) > 1:
        raise _ambiguous(table, f"any of {titles} could hold the labels")
    return unknown[0]


def _label_by_place(table: Table, paths: int, others: list[int], finder: Finder) -> int | None:
    """Returns the column of labels of a list that has no header."""
    if paths > 0 and len(others) > 1 and _counts_rows(table, others[0]):
        others = others[1:]
    if len(others) < 2:
        return others[0] if others else None
    first, second = others[:2]
    if paths > 0:
        raise _ambiguous(table, f"any of {_titles(table, others)} could hold the labels")
    if _counts_frames(table, paths, first, finder):  # mmaction's `folder frames label`
        return _label_by_place(table, paths, others[1:], finder)

    with_two = (row for row in table.rows() if row.cell(second))
    first_labels = set(table.column(first))
    is_ragged = not all(table.column(second))
    for row in with_two:
        are_numbers = is_whole_number(row.cell(first)) and is_whole_number(row.cell(second))
        if are_numbers or is_ragged or row.cell(second) in first_labels:
            values = " ".join(row.cells[first:])
            raise several_labels(table, row, values)
    return first


def several_labels(table: Table, row: Row, values: str) -> InputError:
    problem = f"{table.place(row)} has several labels or values ({values[:60]})"
    return _ambiguous(table, f"{problem}, and a clip has one class")


def _ambiguous(table: Table, problem: str) -> InputError:
    remedy = f"set {LABEL_SETTING} to a column's name or number, or to {_NO_LABELS}"
    return InputError(f"{table.path}: {problem}; {remedy}")


def _clips_in(rows: list[Row], column: int, finder: Finder) -> set[str]:
    return {name for row in rows for name in finder.matches(row.cell(column))}


def _counts_rows(table: Table, column: int) -> bool:
    """Returns whether a column only numbers the rows."""
    are_numbers = all(map(is_whole_number, table.column(column)))
    return are_numbers and len(set(table.column(column))) == len(table.records)


def _counts_frames(table: Table, paths: int, column: int, finder: Finder) -> bool:
    """Returns whether a column says how many frames are in each row's folder."""
    agreements: list[bool] = []
    for row in table.sample():
        folder = finder.root / as_name(row.cell(paths))
        if not is_whole_number(row.cell(column)):
            return False
        if len(agreements) < _FOLDERS_COUNTED and folder.is_dir():
            frames = len(frame_names(file.name for file in folder.iterdir()))
            # Optical flow has a frame less, and tools differ by as much.
            agreements.append(abs(int(row.cell(column)) - frames) <= 1 + frames // 10)
    return 2 * sum(agreements) > len(agreements)


def _named(table: Table, names: tuple[str, ...]) -> list[int]:
    header = table.header or []
    for name in names:
        if header.count(name) > 1:
            raise InputError(f"{table.path}: its header names a column twice ({name})")
    return [header.index(name) for name in names if name in header]


def _column(table: Table, chosen: str, setting: str) -> int:
    if table.header and column_name(chosen) in table.header:
        return table.header.index(column_name(chosen))
    if chosen.isdecimal() and 1 <= int(chosen) <= table.width:
        return int(chosen) - 1
    titles = _titles(table, list(range(table.width)))
    raise InputError(f"{table.path} has no column {chosen!r} for {setting}; it has {titles}")


def _titles(table: Table, columns: list[int]) -> str:
    names = [repr(table.header[column]) if table.header else str(column + 1) for column in columns]
    return f"{'column' if len(names) == 1 else 'columns'} {', '.join(names)}"
