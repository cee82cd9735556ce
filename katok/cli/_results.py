"""Printing a command's result."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from .._base import aligned, text_table, write_json

_STDOUT = 1
_STDERR = 2

_reserved: list[TextIO] = []  # the true standard output, while it is kept for the result


@contextlib.contextmanager
def only_the_result() -> Iterator[None]:
    """Keeps standard output for `report`. What any library prints there goes to standard error."""
    with contextlib.ExitStack() as stack:
        _reserved.append(stack.enter_context(_moved_stdout()))
        stack.callback(_reserved.pop)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


@contextlib.contextmanager
def _moved_stdout() -> Iterator[TextIO]:
    """Gives standard output a new descriptor, since NCCL and other C libraries write to the usual one."""
    stdout: TextIO = sys.stdout
    if stdout is not sys.__stdout__ or stdout is None or sys.__stderr__ is None:
        yield stdout
        return
    stdout.flush()
    with os.fdopen(os.dup(_STDOUT), "w") as moved:
        os.dup2(_STDERR, _STDOUT)
        try:
            yield moved
        finally:
            stdout.flush()
            os.dup2(moved.fileno(), _STDOUT)


def report(
    result: Mapping[str, Any], as_json: bool, file: Path | None = None, tables: Sequence[str] = ()
) -> None:
    """Prints one JSON object; or the lists named in `tables`, then a line for each plain value."""
    from .._store import hub_commits

    revisions = hub_commits()
    if revisions:
        result = {**result, "revisions": revisions}
    if file is not None:
        write_json(file, result)
    if as_json:
        print(json.dumps(result), file=_reserved[-1] if _reserved else sys.stdout, flush=True)
        return
    for name in tables:
        if result[name]:
            print(text_table(result[name]), end="\n\n")
    lines = []
    for name, value in result.items():
        if value is not None and not isinstance(value, list | dict):
            label = (
                name if " " in name else name.replace("_", " ")
            )  # "backend flash_attn" is a label already
            lines.append([label, value])
    lines += [[f"revision of {hub_id}", commit] for hub_id, commit in revisions.items()]
    print(aligned(lines))
