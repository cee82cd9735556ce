"""A list of clips as rows of cells, whatever kind of file it came from."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ._packed import Packed

SAMPLE_ROWS = 200  # by which the layout of a list is judged

Record = tuple[int, list[str]]  # a `Row` as a plain tuple, which can be packed


class Row(NamedTuple):
    number: int  # of its line or entry
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table:
    def __init__(
        self, path: Path, unit: str, header: list[str] | None, records: Iterable[Record]
    ) -> None:
        self.path = path
        self.header = header  # as `column_name` spells them
        self.records = Packed(records)
        self._unit = unit

    def only(self, records: Iterable[Record]) -> "Table":
        return Table(self.path, self._unit, self.header, records)

    def place(self, row: Row) -> str:
        """Returns a row as a message names it: "line 3"."""
        return f"{self._unit} {row.number}"

    def rows(self) -> Iterator[Row]:
        return itertools.starmap(Row, self.records)

    def column(self, column: int) -> Iterator[str]:
        return (cells[column] if column < len(cells) else "" for _, cells in self.records)

    def sample(self) -> list[Row]:
        """Returns rows from all over the list, since only a part of a data set may be on disk."""
        step = max(1, len(self.records) // SAMPLE_ROWS)
        return list(itertools.starmap(Row, self.records[::step]))

    @functools.cached_property
    def width(self) -> int:
        return len(self.header) if self.header else max(len(cells) for _, cells in self.records)

    def filled_columns(self) -> list[int]:
        return [column for column in range(self.width) if any(self.column(column))]


def column_name(cell: str) -> str:
    """Spells a column's name in one way: `File Name` and `#file-name` become `file_name`."""
    return re.sub(r"[\s-]+", "_", cell.strip().strip("\"'#").strip().lower())


def is_whole_number(cell: str) -> bool:
    return cell.removeprefix("-").isdecimal()


def is_several_numbers(cell: str) -> bool:
    """Returns whether a cell is like `0 3`, `0,3` or `[0, 3]`."""
    return re.fullmatch(r"\[?-?\d+([\s,;|]+-?\d+)+\]?", cell) is not None
