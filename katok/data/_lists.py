"""The clips that a list names, and their classes."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from .._base import Advance, InputError
from ..video import suffix_of
from ._columns import LABEL_COLUMNS, Columns, label_column, path_column, several_labels
from ._finder import Finder, as_name, has_media_suffix
from ._found import Found
from ._json_lists import read_json_table
from ._kinds import JSON_SUFFIXES
from ._packed import Packed, in_blocks
from ._passed_over import PassedOver
from ._table import Row, Table, column_name, is_several_numbers
from ._text_lists import NOT_A_CLIP, read_text_table
from ._threads import Threads

_ROOT_SETTING = "--root (data.root in a config)"
_TOTAL = re.compile(r"\W*((grand|sub)\W*)?(totals?|sum|count|mean|average)\b", re.IGNORECASE)
_ANY_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{1,4}$")
_SEVERAL_NAMES = re.compile(r"""\[\s*(["']).*\1\s*,.*\]""")  # as JSON or Python writes a list

_Name = tuple[str, bool]  # the path that a row gives, and whether that is surely a clip's


def read_list(path: Path, root: Path, columns: Columns, found: Found, advance: Advance) -> None:
    """Adds each clip with the name of its class. A missing clip keeps its place."""
    finder = Finder(root)
    if suffix_of(path.name) in JSON_SUFFIXES:
        table = read_json_table(path, finder, advance)
    else:
        table = read_text_table(path, finder, found.passed_over, advance)
    if not table.records or not table.width:
        return

    advance(0, "reading the paths")
    paths = path_column(table, columns.path, finder)
    names = _names(table, paths, finder)
    for folder, stamp in finder.searched.items():
        found.watched.add(folder, stamp)
    table, clip_names = _only_clips(table, paths, names, found.passed_over)
    del names
    if not clip_names:
        return
    if columns.label is None:
        _check_widths(table)
    if not any(map(finder.exists, clip_names)):
        problem = f"none of its clips exists; the first would be {root / clip_names[0]}"
        raise InputError(f"{path}: {problem}; {_ROOT_SETTING} says where its paths start")

    advance(0, "reading the labels")
    column = label_column(table, paths, columns.label, finder, found.notices)
    labels = _labels(table, column, is_chosen=columns.label is not None)
    found.add(clip_names, _classes(clip_names, labels))


def _names(table: Table, paths: int, finder: Finder) -> Sequence[_Name]:
    """Returns each row's path. Ids have to be looked for on disk, so threads take many at once."""

    def names_of(rows: list[Row]) -> list[_Name]:
        return [_name(table, row, paths, finder) for row in rows]

    try:
        if _is_kinetics(table, paths) or not has_media_suffix(table.sample()[-1].cell(paths)):
            with Threads() as threads:
                blocks = threads.in_order(names_of, in_blocks(table.rows()))
                return Packed(itertools.chain.from_iterable(blocks))
        return Packed(_name(table, row, paths, finder) for row in table.rows())
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def _is_kinetics(table: Table, paths: int) -> bool:
    return bool(table.header and table.header[paths] == "youtube_id")


def _name(table: Table, row: Row, paths: int, finder: Finder) -> _Name:
    """A path with a suffix is not looked for, since a list may have many millions."""
    cell = row.cell(paths)
    if table.header and cell and _is_kinetics(table, paths):
        return _kinetics_name(dict(zip(table.header, row.cells, strict=False)), finder)
    if has_media_suffix(cell):
        return as_name(cell), True
    found = finder.find(cell)
    return found or as_name(cell), found is not None


def _kinetics_name(cells: dict[str, str], finder: Finder) -> _Name:
    """Finds a Kinetics clip, flat or in its class's folder, and with or without its times."""
    video = cells["youtube_id"]
    times = [cells[key].zfill(6) for key in ("time_start", "time_end") if key in cells]
    stems = ["_".join([video, *times]), video]
    if label := next((cells[key] for key in LABEL_COLUMNS if key in cells), None):
        stems += [f"{label}/{stem}" for stem in stems]
    for stem in stems:
        finder.note_search(stem)
        if finder.exists(f"{stem}.mp4"):
            return f"{stem}.mp4", True
    for stem in stems:
        if found := finder.find(stem):
            return found, True
    is_clip = video != "youtube_id" and not any(_TOTAL.fullmatch(cell) for cell in cells.values())
    return f"{stems[0]}.mp4" if is_clip else video, is_clip


def _only_clips(
    table: Table, paths: int, names: Sequence[_Name], passed_over: PassedOver
) -> tuple[Table, Sequence[str]]:
    """Drops titles, totals and repeated headers. Returns the rest, and the path in each row."""
    sure = bytes(is_sure for _, is_sure in names)
    if all(sure):
        return table, Packed(name for name, _ in names)

    span = range(sure.find(1), sure.rfind(1) + 1) if any(sure) else range(len(names))
    sure_cells = Packed(itertools.compress(table.column(paths), sure))
    are_files = any(sure) and all(map(has_media_suffix, sure_cells))
    shapes = set() if are_files else {_shape(as_name(cell)) for cell in sure_cells}

    def is_missing_clip(number: int, row: Row, name: str) -> bool:
        is_header = [column_name(cell) for cell in row.cells] == table.header
        if is_header or (_TOTAL.match(name) and "/" not in name):
            return False
        if not name:
            if number in span and not any(map(_TOTAL.match, row.cells)):
                raise InputError(f"{table.path}, {table.place(row)}: it has no path")
            return False
        if are_files:
            is_path = "/" in name and " " not in name
            return is_path or _ANY_SUFFIX.search(name) is not None
        return number in span or _shape(name) in shapes

    kept = bytearray(sure)
    for number, (row, (name, is_sure)) in enumerate(zip(table.rows(), names, strict=True)):
        kept[number] = is_sure or is_missing_clip(number, row, name)
        if not kept[number]:
            passed_over.add(NOT_A_CLIP, " ".join(row.cells).strip())
    clip_names = Packed(name for name, _ in itertools.compress(names, kept))
    return table.only(itertools.compress(table.records, kept)), clip_names


def _shape(name: str) -> tuple[bool, ...]:
    """Returns what the paths of one list tend to share, and a title or a total does not."""
    if "/" in name:
        return (True,)
    return False, " " in name, any(map(str.isdigit, name))


def _labels(table: Table, column: int | None, is_chosen: bool) -> Sequence[str | None]:
    if column is None:
        return Packed(itertools.repeat(None, len(table.records)))
    labels = Packed(label or None for label in table.column(column))
    if not is_chosen:
        for label in filter(None, dict.fromkeys(labels)):
            if is_several_numbers(label) or _SEVERAL_NAMES.fullmatch(label):
                row = next(row for row in table.rows() if row.cell(column) == label)
                raise several_labels(table, row, label)
    if table.header and table.header[column] == "template":  # "Moving [something] up"
        plain = (label.replace("[", "").replace("]", "") for label in table.column(column))
        return Packed(label or None for label in plain)
    return labels


def _check_widths(table: Table) -> None:
    width = table.width
    for number, cells in table.records:
        if len(cells) > width and any(cells[width:]):
            row = Row(number, cells)
            raise several_labels(table, row, f"{len(cells)} cells under a header of {width}")


def _classes(names: Sequence[str], labels: Sequence[str | None]) -> Sequence[str | None]:
    """Takes classes from folders where there are no labels, or numbers that stand for folders."""
    distinct = set(labels)
    are_numbers = all(label and label.isdecimal() for label in distinct)
    if any(distinct) and not are_numbers:
        return labels
    folders = Packed(map(_folder_of, names))
    if not any(distinct):
        return folders
    label_of: dict[str | None, str | None] = {}
    for folder, label in zip(folders, labels, strict=True):
        if folder is None or label_of.setdefault(folder, label) != label:
            return labels
    return folders if len(label_of) == len(distinct) else labels


def _folder_of(name: str) -> str | None:
    """Returns the name of the folder that a clip lies in. Few names need the cost of a `Path`."""
    *_, folder, file = f"/{name}".split("/")
    if folder == "." or file in ("", ".") or "//" in name:
        folder = Path(name).parent.name
    return folder or None
