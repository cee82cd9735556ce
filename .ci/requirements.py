"""Prints what `pip install ".[EXTRA]"` would install beside katok itself, a requirement a line."""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]


def requirements(extra: str) -> Iterator[str]:
    for requirement in PROJECT["optional-dependencies"][extra]:
        if own := re.fullmatch(r"katok\[(.*)\]", requirement):
            for other in own[1].split(","):
                yield from requirements(other.strip())
        else:
            yield requirement


print(*PROJECT["dependencies"], *sorted(set(requirements(sys.argv[1]))), sep="\n")
