"""Parsing a command's dataclass with tyro, and printing its result."""

import contextlib
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import tyro

from .._errors import InputError

Arguments = TypeVar("Arguments")

_MARKERS = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)


def parse(kind: type[Arguments], name: str, arguments: Sequence[str]) -> Arguments:
    """tyro draws its complaints in a box; we give their words on one line."""
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            return tyro.cli(kind, prog=name, args=arguments, config=_MARKERS)
    except SystemExit as stop:
        if not stop.code:
            raise
        words = re.sub(r"\x1b\[[0-9;]*m|[\u2500-\u257f]", " ", complaint.getvalue()).split()
        cause = re.split(r"For full helptext|Missing from|Argument helptext", " ".join(words))
        raise InputError(f"{' '.join(cause[:2]).partition('For full')[0].strip()[:300]} (see {name} --help)") from None


def report(result: Mapping[str, Any], as_json: bool) -> None:
    """One JSON object, or a line for each value that is not a list."""
    if as_json:
        print(json.dumps(result))
        return
    shown = {name: value for name, value in result.items() if value is not None and not isinstance(value, list | dict)}
    for name, value in shown.items():
        text = (
            f"{value:.{max(0, min(4, 3 - math.floor(math.log10(abs(value) or 1))))}f}"
            if isinstance(value, float) and math.isfinite(value)
            else value
        )
        print(f"{name.replace('_', ' '):<{max(map(len, shown))}}  {text}")
