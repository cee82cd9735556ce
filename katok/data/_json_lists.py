"""Lists of clips in JSON and JSON Lines."""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._base import Advance, InputError, read_text
from ._finder import Finder
from ._packed import Packed, counted
from ._table import SAMPLE_ROWS, Table, column_name


def read_json_table(path: Path, finder: Finder, advance: Advance) -> Table:
    """Reads records, paths, rows, or a mapping from each path to its label or record."""
    records = _records(path, _values(path, advance), finder)
    if not any(isinstance(record, dict) for record in records):
        rows = (record if isinstance(record, list) else [record] for record in records)
        return Table(path, "entry", None, enumerate(map(_cells, rows), 1))

    keys: dict[str, Any] = {}
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            problem = "it is not an object, as the other entries are"
            raise InputError(f"{path}, entry {number}: {problem}")
        keys |= record
    rows = ([record.get(key) for key in keys] for record in records)
    header = [column_name(key) for key in keys]
    return Table(path, "entry", header, enumerate(map(_cells, rows), 1))


def _values(path: Path, advance: Advance) -> Sequence[Any]:
    """Returns the JSON values that follow one another in a file, on a line each or not."""
    values = counted(_decoded(path), advance)
    first_two = list(itertools.islice(values, 2))
    return Packed(itertools.chain(first_two, values)) if len(first_two) > 1 else first_two


def _decoded(path: Path) -> Iterator[Any]:
    text = read_text(path)
    decoder = json.JSONDecoder()
    at = 0
    while True:
        while text[at : at + 1].isspace():
            at += 1
        if at == len(text):
            return
        try:
            value, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from error
        except (RecursionError, ValueError) as error:
            raise InputError(f"{path} holds a value that is too deep or too long") from error
        yield value


def _records(path: Path, values: Sequence[Any], finder: Finder) -> Sequence[Any]:
    """Returns one value for each clip."""
    if len(values) != 1 or not isinstance(values[0], list | dict):
        return values
    (whole,) = values
    if isinstance(whole, list):
        return whole
    if any(isinstance(value, str) and finder.is_clip(value) for value in whole.values()):
        return values  # JSON Lines with a single line

    keys = list(whole)[:: max(1, len(whole) // SAMPLE_ROWS)]
    lists = [key for key, value in whole.items() if isinstance(value, list)]
    if lists and not any(map(finder.is_clip, keys)):
        with_clips = [key for key in lists if _mentions_clips(whole[key], finder)] or lists
        if len(with_clips) > 1:
            names = ", ".join(with_clips[:5])
            raise InputError(f"{path} holds several lists ({names}); save one as a file of its own")
        return whole[with_clips[0]]
    return [_record(name, value) for name, value in whole.items()]


def _record(name: str, value: Any) -> dict[str, Any]:
    others = value if isinstance(value, dict) else {"label": value}
    return {"path": name} | others


def _mentions_clips(records: list[Any], finder: Finder) -> bool:
    for record in records[:SAMPLE_ROWS]:
        values = list(record.values()) if isinstance(record, dict) else record
        values = values if isinstance(values, list) else [values]
        if any(isinstance(value, str) and finder.is_clip(value) for value in values):
            return True
    return False


def _cells(values: list[Any]) -> list[str]:
    return [_cell(value) for value in values]


def _cell(value: Any) -> str:
    """Returns a value as text. A list of several stays JSON, so that it can be told from one."""
    if isinstance(value, list) and len(value) < 2:
        value = value[0] if value else None
    if value is None:
        return ""
    return value.strip() if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
