"""The op benchmarks: `pytest bench`. pytest-benchmark times ours, and the peers run between its rounds."""

import dataclasses
from collections.abc import Callable

import pytest
import torch
from pytest_benchmark.fixture import BenchmarkFixture

from katok._base._ranks import Ranks

from . import ops
from .harness import Entry, Run, Work, compare

_COMPILED = ("torch.compile", "FlexAttention")
_WORKS = {"attention": 6, "modulation": 4}  # the other families have 2
_OPS = [(family, index) for family in ops.FAMILIES for index in range(_WORKS.get(family, 2))]


@pytest.fixture
def measure(
    benchmark: BenchmarkFixture,
    shapes: ops.Shapes,
    entries: list[Entry],
    pytestconfig: pytest.Config,
) -> Callable:
    def driver(peers: Run, ours: Run, rounds: int) -> None:
        benchmark.pedantic(ours, setup=peers, rounds=rounds)

    def measure(work: Work, rounds: int | None = None) -> list[Entry]:
        if pytestconfig.getoption("small"):
            work.contenders = {
                name: make for name, make in work.contenders.items() if name not in _COMPILED
            }
        found = compare(
            work,
            Ranks(shapes.device),
            shapes.dtype,
            rounds or pytestconfig.getoption("rounds"),
            driver,
        )
        benchmark.extra_info["entries"] = [dataclasses.asdict(entry) for entry in found]
        entries.extend(found)
        assert [(entry.contender, entry.unavailable) for entry in found if entry.failed] == []
        return found

    torch.manual_seed(0)
    return measure


@pytest.mark.parametrize(
    ("family", "index"), _OPS, ids=[f"{family}-{index}" for family, index in _OPS]
)
def test_op(measure: Callable, shapes: ops.Shapes, family: str, index: int) -> None:
    timed = [entry for entry in measure(list(ops.FAMILIES[family](shapes))[index]) if entry.seconds]
    assert len(timed) > 1  # some peer ran, and agreed with us


@pytest.mark.parametrize("tokens", [8192, 16384, 32768])
def test_attention_memory(
    measure: Callable, shapes: ops.Shapes, pytestconfig: pytest.Config, tokens: int
) -> None:
    if pytestconfig.getoption("small"):
        tokens //= 32
    (entry,) = measure(next(ops.attention_memory(shapes, [tokens])), 1)
    assert (entry.peak_bytes or 0) < 20e6 + 15_000 * tokens
