"""Lists of clips as text: how the cells are separated, and which line is the header."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .._base import Advance, InputError, read_text
from ..video import suffix_of
from ._columns import LABEL_COLUMNS, OTHER_COLUMNS, PATH_COLUMNS, is_header_word
from ._finder import MEDIA_SUFFIXES, Finder, has_media_suffix
from ._kinds import LINE_SUFFIXES
from ._packed import Packed, counted
from ._passed_over import PassedOver
from ._table import (
    SAMPLE_ROWS,
    Record,
    Row,
    Table,
    column_name,
    is_several_numbers,
    is_whole_number,
)

NOT_A_CLIP = "rows that name no clip"

_DELIMITERS = "\t;,|"
_AFTER_PATH = ""  # in place of a delimiter: a path that may hold spaces, and then its other cells
_TITLE_LINES = 10  # above the header, at most
_CHARACTERS_SPLIT = 1 << 16  # into lines at a time
_GAP = re.compile(r"[ \t,;]+")
_QUOTED_PATH = re.compile(r"""("[^"]+"|'[^']+'|“[^”]+”)(?:[ \t,;]+(.*))?""")
_SUFFIXES = "|".join(sorted(suffix.removeprefix(".") for suffix in MEDIA_SUFFIXES))
_FILE_PATH = re.compile(rf"(.+\.(?:{_SUFFIXES}))(?:[ \t,;]+(.*))?", re.IGNORECASE)

_Line = tuple[int, str]  # its number, and its text


def read_text_table(path: Path, finder: Finder, passed_over: PassedOver, advance: Advance) -> Table:
    """Reads CSV with any usual delimiter, or a path and what follows it on each line."""
    advance(0, "reading the lines")
    lines = Packed(_without_titles(path, finder))
    advance(0, "splitting the lines")
    delimiter = _delimiter(path, lines, finder)
    if delimiter == _AFTER_PATH:
        records = _records_after_paths(lines, finder, advance)
    else:
        records = _delimited_records(path, counted(lines, advance), delimiter)

    top = list(itertools.islice(records, _TITLE_LINES + SAMPLE_ROWS))
    rows = list(itertools.starmap(Row, top))
    header_at = _header_row(rows, finder)
    header = None
    if header_at is not None:
        for title in rows[:header_at]:
            passed_over.add(NOT_A_CLIP, title.cell(0))
        cells = rows[header_at].cells
        names = " ".join(cells).split() if delimiter == _AFTER_PATH else cells
        header = [column_name(name) for name in names]
        top = top[header_at + 1 :]

    records = itertools.chain(top, records)
    if delimiter == _AFTER_PATH:
        records = (
            (number, [name, *_cells_after_path(rest, header)]) for number, (name, rest) in records
        )
    return Table(path, "line", header, records)


def _split_lines(text: str) -> Iterator[str]:
    start = 0
    while (end := text.find("\n", start + _CHARACTERS_SPLIT)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _without_titles(path: Path, finder: Finder) -> Iterator[_Line]:
    """Returns the lines from the header on, without comments and a spreadsheet's `sep=` hint."""
    lines = (
        (number, line)
        for number, line in enumerate(_split_lines(read_text(path)), 1)
        if line.strip() and not line.startswith(("# ", "```", "sep="))
    )
    top = list(itertools.islice(lines, _TITLE_LINES))
    for at, (_, line) in enumerate(top):
        cells = [cell.strip() for cell in re.split(f"[{_DELIMITERS}]", line)]
        if _FILE_PATH.fullmatch(line.strip()) or any(map(finder.is_clip, cells)):
            break
        if _has_path_column(cells):
            return itertools.chain(top[at:], lines)
    return itertools.chain(top, lines)


def _delimiter(path: Path, lines: Sequence[_Line], finder: Finder) -> str:
    """Returns the way of splitting lines that finds the most clips. A tie goes to the likeliest."""
    sample = lines[:: max(1, len(lines) // SAMPLE_ROWS)]
    first = lines[0][1] if lines else ""
    outside_quotes = re.sub(r'"[^"]*"', "", first)
    marks = sorted(_DELIMITERS, key=outside_quotes.count, reverse=True)
    first_cells = _split_loosely(first, marks[0])
    is_delimited = len(first_cells) > 1
    if is_delimited and _has_path_column(first_cells):
        return marks[0]
    if is_delimited:
        choices = [*marks, _AFTER_PATH, " "]
    elif suffix_of(path.name) in LINE_SUFFIXES:
        choices = [_AFTER_PATH, *marks, " "]
    else:
        choices = [",", *marks, _AFTER_PATH, " "]

    def clips_found(delimiter: str) -> tuple[int, int]:
        on_disk = 0
        by_name = 0
        for _, line in sample:
            if delimiter == _AFTER_PATH:
                cells = (_split_after_path(line, finder) or [])[:1]
            else:
                cells = [cell.strip() for cell in _split_loosely(line, delimiter)]
            files = list(filter(has_media_suffix, cells))
            on_disk += any(map(finder.matches, files or cells))  # a label may name a folder too
            by_name += bool(files)
        return on_disk, by_name

    return max(choices, key=clips_found)


def _has_path_column(cells: list[str]) -> bool:
    return any(column_name(cell) in PATH_COLUMNS for cell in cells)


def _split_loosely(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _delimited_records(path: Path, lines: Iterable[_Line], delimiter: str) -> Iterator[Record]:
    last_read = 0  # a quoted cell may run over several lines

    def texts() -> Iterator[str]:
        nonlocal last_read
        for number, line in lines:
            last_read = number
            yield f"{line}\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=True):
            stripped = list(map(str.strip, cells))
            if any(stripped):
                yield last_read, stripped
    except csv.Error as error:
        raise InputError(f"{path}, line {last_read}: {error}") from error


def _records_after_paths(
    lines: Sequence[_Line], finder: Finder, advance: Advance
) -> Iterator[Record]:
    """Splits each line in two. Where its clip is missing, it splits as most of the others do."""
    split = Packed(_split_after_path(line, finder) for _, line in counted(lines, advance))
    words_after = Counter(len(cells[1].split()) for cells in split if cells)
    usual = words_after.most_common(1)[0][0] if words_after else 1
    for (number, line), cells in zip(lines, split, strict=True):
        if cells is None:
            name, *rest = line.strip().rsplit(maxsplit=usual)
            cells = [name.rstrip(",;"), " ".join(rest)]
        yield number, cells


def _split_after_path(line: str, finder: Finder) -> list[str] | None:
    """Returns a line's path and the rest. The path ends at its quote or suffix, or as on disk."""
    line = line.strip().rstrip(",;")  # a spreadsheet pads its rows
    is_one_cell = line.count('"') == 2 and line[0] == line[-1] == '"'
    if is_one_cell and not finder.is_clip(line):  # and may quote a whole line
        line = line[1:-1]
    if match := _QUOTED_PATH.fullmatch(line) or _FILE_PATH.fullmatch(line):
        return [match[1], match[2] or ""]
    gaps = [gap.span() for gap in _GAP.finditer(line)]
    for end, rest in [(len(line), len(line)), *reversed(gaps)]:
        if finder.matches(line[:end]):
            return [line[:end], line[rest:]]
    return None


def _cells_after_path(rest: str, header: list[str] | None) -> list[str]:
    """Splits what follows a path. Words are one label, unless the header has more columns."""
    if is_several_numbers(rest):
        return re.findall(r"-?\d+", rest)
    if re.match(r"\d+[,;]", rest):
        return re.split("[,;]", rest)
    if header is not None and len(header) > 2:
        return _split_loosely(rest, " ")
    is_quoted = len(rest) > 1 and rest[0] == rest[-1] == '"'
    return [rest[1:-1] if is_quoted else rest]


def _header_row(rows: list[Row], finder: Finder) -> int | None:
    """Returns which row is the header: one that comes before the first clip, and is unlike it."""
    top = rows[: _TITLE_LINES + 1]
    names_clip = [any(map(finder.is_clip, row.cells)) for row in top]
    first_clip = names_clip.index(True) if True in names_clip else len(top)
    for at, row in enumerate(top[:first_clip]):
        if _has_path_column(row.cells):
            return at
    for at in reversed(range(first_clip)):
        if _is_header(top[at], rows[at + 1 : at + SAMPLE_ROWS]):
            return at
    return None


def _is_header(row: Row, below: list[Row]) -> bool:
    """Tells a header from a title, and from the row of a clip that is missing."""
    if not below:
        return False
    filled = [cell for cell in row.cells if cell]
    filled_below = min(sum(map(bool, other.cells)) for other in below)
    unnamed = 0 if row.cells[0] else 1  # as pandas leaves its column of row numbers
    if len(filled) + unnamed < filled_below or any(map(is_whole_number, filled)):
        return False
    if any(other.cells == row.cells for other in below):  # lists joined end to end
        return True
    shares_label = any(cell in other.cells for other in below for cell in filled)
    if shares_label:
        return False
    names = {column_name(cell) for cell in filled}
    if names & {*LABEL_COLUMNS, *OTHER_COLUMNS} or any(map(is_header_word, filled)):
        return True
    if any(has_media_suffix(cell) for other in below for cell in other.cells):
        return not any("/" in cell or suffix_of(cell) for cell in filled)
    return not re.search(r"[0-9/\\]", filled[0])
