"""Timing contenders on the same work: checked first, then interleaved, so that a drifting machine favours none."""

import math
import statistics
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch

from katok._base._errors import one_line
from katok._base._ranks import Ranks
from katok._base._timing import matmul_rate
from katok_kernels.diagnosis import seconds_a_call

from .meters import GpuMeter, peak_memory

OURS = "katok"
OURS_COMPILED = "katok, compiled"

TIMING_SECONDS = 0.2  # which the calls of one timing fill, where their number is not given
_SETTLING_SECONDS = 0.03  # for the last contender's threads to stop spinning
METER_SECONDS = (
    3.0  # NVML's energy counter moves about every 0.1 s, and its power reading is a mean over 1 s
)

Run = Callable[[], Any]
Driver = Callable[
    [Run, Run, int], None
]  # calls its first argument, then its second, that many times


class Disagreement(Exception):
    """A contender computes something else than we do, so timing it would mean nothing."""


@dataclass
class Work:
    """`contenders` each set up, and give the function to time. Ours comes first."""

    name: str
    contenders: dict[str, Callable[[], Run]]
    flops: float = 0  # that the result needs, on one device
    items: int = 0  # clips or videos in a run, on one device
    unit: str = "clips"
    tolerance: float = 1e-3  # of each result's length
    other_work: tuple[
        str, ...
    ] = ()  # contenders that compute something else, and are shown for scale
    self_checked: tuple[
        str, ...
    ] = ()  # contenders whose results have other shapes, and that check themselves
    rounds: int | None = None  # in place of the setting's
    repeats: int | None = 1  # calls in one timing on a CPU; with None, as many as on a GPU
    looser: dict[str, float] = field(default_factory=dict)  # tolerances of single contenders
    notes: dict[str, str] = field(default_factory=dict)  # which contenders may leave as they run

    def keep_only(self, names: Collection[str]) -> None:
        """Drops the other contenders, except the first. With no names, all stay."""
        for name in list(self.contenders)[1:] if names else ():
            if name not in names:
                del self.contenders[name]


@dataclass
class Entry:
    work: str
    contender: str
    devices: int = 1
    unavailable: str | None = None  # why it has no time
    seconds: float | None = None  # the median
    fastest: float | None = None
    slowest: float | None = None
    rounds: int = 0
    peak_bytes: int | None = None  # above what was held before the run
    matmul_share: float | None = None
    rate: float | None = None
    unit: str = ""
    comparable: bool = True
    gpu: dict[str, float] = field(default_factory=dict)
    failed: bool = False  # it is ours and did not run, or it disagreed, or it broke while timed
    calls: int = 1  # in each round
    note: str = ""


def is_ours(contender: str) -> bool:
    return contender.startswith(OURS)


def _tensors(result: Any) -> list[torch.Tensor]:
    return (
        [result.detach().float()]
        if isinstance(result, torch.Tensor)
        else [t for x in result for t in _tensors(x)]
    )


def check(name: str, found: Any, expected: Any, tolerance: float) -> None:
    for number, (a, b) in enumerate(zip(_tensors(found), _tensors(expected), strict=True)):
        if not (a - b).norm() <= tolerance * b.norm():
            raise Disagreement(
                f"result {number} of {name} is off by {(a - b).norm() / b.norm():.1e}"
            )


def _plain_driver(peers: Run, ours: Run, rounds: int) -> None:
    for _ in range(rounds):
        peers()
        ours()


class _Contest:
    """The contenders on one work. One that fails on any rank leaves on every rank, and the others go on."""

    def __init__(self, work: Work, ranks: Ranks) -> None:
        self.work = work
        self.ranks = ranks
        self.device = ranks.device
        self.runs: dict[str, Run] = {}
        self.entries = {name: Entry(work.name, name, ranks.size) for name in work.contenders}
        self.times: dict[str, list[float]] = {name: [] for name in work.contenders}
        self.expected: Any = None  # the first result, to which the others are held

    def attempt(
        self, name: str, step: Callable[[str], None], *, may_be_absent: bool = False
    ) -> None:
        """Takes a step for a contender that is still in."""
        if self.entries[name].unavailable:
            return
        problem = None
        try:
            step(name)
        except Exception as error:
            problem = one_line(error)[:200], isinstance(error, Disagreement) or not may_be_absent
        if problems := [each for each in self.ranks.gather(problem) if each]:
            reason, failed = problems[0]
            self.entries[name] = Entry(self.work.name, name, self.ranks.size, reason, failed=failed)
            self.runs.pop(name, None)

    def prepare(self, name: str) -> None:
        """Sets up, warms up and checks."""
        work = self.work
        run = work.contenders[name]()
        result = run()
        if name == next(iter(work.contenders)):
            self.expected = result
        elif self.expected is not None and name not in (*work.other_work, *work.self_checked):
            check(
                f"{name} on {work.name}",
                result,
                self.expected,
                work.looser.get(name, work.tolerance),
            )
        self.runs[name] = run
        self.entries[name].calls = work.repeats or 1

    def time_and_weigh(self, name: str) -> None:
        """One call, for its time and its memory."""
        self.entries[name].peak_bytes = peak_memory(lambda: self._time(name, 1), self.device)

    def calibrate(self, name: str) -> None:
        """Finds how many calls fill a timing. Every rank gets the same number."""
        entry = self.entries[name]
        entry.calls = 1
        self.attempt(name, self.time_and_weigh)
        while name in self.runs:
            (seconds,) = self.slowest_times(name)
            was_long_enough = 2 * entry.calls * seconds >= TIMING_SECONDS
            entry.calls = math.ceil(TIMING_SECONDS / seconds)
            if was_long_enough:
                return
            self.attempt(name, self.time_round)  # a few calls take longer each than many do

    def _time(self, name: str, calls: int) -> None:
        if self.device.type == "cpu":
            time.sleep(_SETTLING_SECONDS)
        self.times[name].append(seconds_a_call(self.runs[name], self.device, calls))

    def time_round(self, name: str) -> None:
        entry = self.entries[name]
        # Long work is not run once more just for its memory.
        if entry.peak_bytes is None and entry.calls == 1:
            self.time_and_weigh(name)
        else:
            self._time(name, entry.calls)

    def weigh(self, name: str) -> None:
        if self.entries[name].peak_bytes is None:
            self.entries[name].peak_bytes = peak_memory(self.runs[name], self.device)

    def meter(self, name: str) -> None:
        """Runs alone for some seconds, so that the slow sensors see this contender and no other."""
        entry = self.entries[name]
        calls = math.ceil(METER_SECONDS / entry.seconds)
        with GpuMeter(self.device) as meter:
            seconds_a_call(self.runs[name], self.device, calls)
        entry.gpu = meter.summary(calls, self.work.items)

    def slowest_times(self, name: str) -> list[float]:
        """Takes the times so far: for each round, that of the slowest rank."""
        times, self.times[name] = self.times[name], []
        return [max(round_) for round_ in zip(*self.ranks.gather(times), strict=True)]

    def summarise(self, name: str, matmul_flops: float) -> None:
        work = self.work
        entry = self.entries[name]
        seconds = self.slowest_times(name)
        entry.seconds = statistics.median(seconds)
        entry.fastest = min(seconds)
        entry.slowest = max(seconds)
        entry.rounds = len(seconds)
        entry.comparable = name not in work.other_work
        entry.note = work.notes.get(name, "")
        if work.flops and entry.comparable:
            entry.matmul_share = work.flops / entry.seconds / matmul_flops
        if work.items:
            entry.rate = work.items * self.ranks.size / entry.seconds
            entry.unit = f"{work.unit}/s"


def compare(
    work: Work, ranks: Ranks, dtype: torch.dtype, rounds: int, driver: Driver = _plain_driver
) -> list[Entry]:
    """Gives an entry for each contender. Under torchrun every rank does the work."""
    contest = _Contest(work, ranks)
    on_gpu = ranks.device.type == "cuda"
    first, *others = work.contenders

    for name in work.contenders:
        contest.attempt(name, contest.prepare, may_be_absent=name != first and not is_ours(name))
    contest.expected = None
    for name in work.contenders if on_gpu or work.repeats is None else ():
        contest.calibrate(name)

    matmul_rates = []

    def peers() -> None:
        matmul_rates.append(matmul_rate(ranks.device, dtype, 0) if work.flops else 0)
        ranks.barrier()  # each attempt then ends with the ranks in step
        for name in others:
            contest.attempt(name, contest.time_round)

    driver(peers, lambda: contest.attempt(first, contest.time_round), rounds)

    for name in list(contest.runs):
        contest.summarise(name, statistics.median(matmul_rates))
        contest.attempt(name, contest.meter if on_gpu else contest.weigh)
    entries = list(contest.entries.values())
    for entry in entries:
        entry.work = work.name  # which a run may have added to
    return entries


def exit_if_failed(entries: list[Entry]) -> None:
    if failures := [entry for entry in entries if entry.failed]:
        raise SystemExit(f"{len(failures)} of {len(entries)} rows failed; the tables say why")
