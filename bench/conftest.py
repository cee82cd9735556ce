import gc
from collections.abc import Iterator
from pathlib import Path

import pytest
import torch

from katok._base._devices import checked_device

from . import report, results
from .harness import Entry
from .ops import Shapes

_ENTRIES: list[Entry] = []


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--small",
        action="store_true",
        help="small shapes and no compiled peers: only checks the harness",
    )
    parser.addoption("--rounds", type=int, default=5)
    parser.addoption("--results", type=Path, default=results.FOLDER / "ops.json")


def pytest_collection_finish() -> None:
    gc.freeze()  # the harness collects often, and need not walk through the libraries each time


@pytest.fixture(scope="session")
def shapes(pytestconfig: pytest.Config) -> Shapes:
    device = checked_device(None)
    dtype, clips = (torch.bfloat16, 8) if device.type == "cuda" else (torch.float32, 1)
    return (
        Shapes(device, dtype, 1, 130, 2, 4, 40)
        if pytestconfig.getoption("small")
        else Shapes(device, dtype, clips)
    )


@pytest.fixture(scope="session")
def entries(pytestconfig: pytest.Config, shapes: Shapes) -> Iterator[list[Entry]]:
    yield _ENTRIES
    results.save(pytestconfig.getoption("results"), _ENTRIES, shapes.device, shapes.dtype)


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    if _ENTRIES:
        terminalreporter.write_line(report.table(_ENTRIES))
