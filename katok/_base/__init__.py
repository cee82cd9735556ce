"""Errors, limits, files, schema, progress, ranks and devices. Nothing here knows a model.

Names that need torch, PyYAML or rich load on first use.
"""

from typing import TYPE_CHECKING, Any

from . import _limits as limits
from ._errors import InputError, KatokWarning, NewerFormat, one_line, warn
from ._extras import require
from ._files import (
    PathLike,
    atomic_file,
    atomic_files,
    bundled_configs,
    check_version,
    check_writable,
    make_folder,
    read_text,
    refuse_overwrite,
    write_json,
    write_text,
)
from ._lazy import load_name
from ._limits import check_range
from ._tables import Rows, aligned, columns, shown, text_table

if TYPE_CHECKING:
    from ._arguments import (
        ArrayLike,
        DtypeLike,
        as_dtype,
        as_tensor,
        names_dtype,
        plain,
        real_number,
        warn_if_unscaled,
        whole_number,
        whole_numbers,
    )
    from ._devices import checked_device, has_fast_bf16, hint_at_bf16
    from ._progress import Advance, progress
    from ._random import random_for, seed_for
    from ._ranks import Ranks, join
    from ._schema import (
        Config,
        Typed,
        build,
        merged,
        nearest,
        parse_yaml,
        read_mapping,
        read_record,
        to_plain,
        to_yaml,
        write_record,
    )
    from ._timing import matmul_rate, now

__all__ = [
    "Advance",
    "ArrayLike",
    "Config",
    "DtypeLike",
    "InputError",
    "KatokWarning",
    "NewerFormat",
    "PathLike",
    "Ranks",
    "Rows",
    "Typed",
    "aligned",
    "as_dtype",
    "as_tensor",
    "atomic_file",
    "atomic_files",
    "build",
    "bundled_configs",
    "check_range",
    "check_version",
    "check_writable",
    "checked_device",
    "columns",
    "has_fast_bf16",
    "hint_at_bf16",
    "join",
    "limits",
    "load_name",
    "make_folder",
    "matmul_rate",
    "merged",
    "names_dtype",
    "nearest",
    "now",
    "one_line",
    "parse_yaml",
    "plain",
    "progress",
    "random_for",
    "read_mapping",
    "read_record",
    "read_text",
    "real_number",
    "refuse_overwrite",
    "require",
    "seed_for",
    "shown",
    "text_table",
    "to_plain",
    "to_yaml",
    "warn",
    "warn_if_unscaled",
    "whole_number",
    "whole_numbers",
    "write_json",
    "write_record",
    "write_text",
]

_HOMES = {
    "._arguments": (
        "names_dtype",
        "ArrayLike",
        "DtypeLike",
        "as_dtype",
        "as_tensor",
        "plain",
        "real_number",
        "warn_if_unscaled",
        "whole_number",
        "whole_numbers",
    ),
    "._devices": ("checked_device", "has_fast_bf16", "hint_at_bf16"),
    "._progress": ("Advance", "progress"),
    "._random": ("random_for", "seed_for"),
    "._ranks": ("Ranks", "join"),
    "._schema": (
        "merged",
        "Config",
        "Typed",
        "build",
        "nearest",
        "parse_yaml",
        "read_mapping",
        "read_record",
        "to_plain",
        "to_yaml",
        "write_record",
    ),
    "._timing": ("matmul_rate", "now"),
}


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)
