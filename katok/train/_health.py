"""Counts bad steps in a row. No step goes uncounted, and none waits for the device."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor


class Fault(NamedTuple):
    """Something that stops a run if it lasts."""

    name: str  # as checkpoints store it
    values: tuple[str, ...]  # the logged ones that show it
    shows: Callable[..., bool]  # takes the step, counted from 1, and those values
    limit: int  # steps in a row
    problem: str
    advice: str


def not_finite(limit: int) -> Fault:
    return Fault(
        name="not_finite",
        values=("skipped",),
        shows=lambda _, skipped: skipped > 0,
        limit=limit,
        problem="the loss was not finite",
        advice="those steps were skipped",
    )


class Health:
    """Leaves each step's values on the device until `check`. All ranks see the same ones."""

    def __init__(self, faults: list[Fault], bad_steps: Mapping[str, int]) -> None:
        self.bad_steps = {fault.name: bad_steps.get(fault.name, 0) for fault in faults}
        self._faults = faults
        self._names = [name for fault in faults for name in fault.values]
        self._unread: dict[int, list[Tensor]] = {}

    @property
    def good(self) -> bool:
        """Whether the last step that was checked had no fault."""
        return not any(self.bad_steps.values())

    def lasting(self) -> list[str]:
        """Says which faults the last steps that were checked had."""
        counts = [(fault.problem, self.bad_steps[fault.name]) for fault in self._faults]
        return [f"{problem} for the last {count} step(s)" for problem, count in counts if count]

    def add(self, step: int, values: Mapping[str, Tensor]) -> None:
        self._unread[step] = [values[name] for name in self._names]

    def check(self) -> str | None:
        """Says why the run must stop, if it must. This waits for the device."""
        unread = self._unread
        self._unread = {}
        flat = torch.stack([value for row in unread.values() for value in row])
        for step, row in zip(unread, flat.view(len(unread), -1).tolist(), strict=True):
            values = dict(zip(self._names, row, strict=True))
            for fault in self._faults:
                is_bad = fault.shows(step, *(values[name] for name in fault.values))
                count = self.bad_steps[fault.name] + 1 if is_bad else 0
                self.bad_steps[fault.name] = count
                if count >= fault.limit:
                    streak = f"{count} steps in a row, up to step {step}"
                    return f"{fault.problem} for {streak}; {fault.advice}"
        return None
