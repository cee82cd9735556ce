"""Flow matching: x_t = (1 - t) noise + t data, whose velocity is data - noise."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import InputError, check_range

SOLVERS = ("dopri5", "euler", "heun")
_CLIP = 1e-6
_HALF_ATOL = {torch.bfloat16: 1e-3, torch.float16: 2.5e-4}
_HALF_FIRST_STEP = 0.2

# Of x (total, C), at each channel group's time (groups,).
Velocity = Callable[[Tensor, Tensor], Tensor]


class Group(NamedTuple):
    """Channels that share a logit-normal time schedule: t = sigmoid(sigma * logit(tau) + mu)."""

    channels: int
    mu: float = 0.0
    sigma: float = 1.0

    @property
    def is_shifted(self) -> bool:
        return (self.mu, self.sigma) != (0, 1)

    def time(self, tau: Tensor) -> Tensor:
        return torch.sigmoid(self.sigma * tau.logit() + self.mu) if self.is_shifted else tau


class State(NamedTuple):
    """A point on the way from noise to data."""

    tau: Tensor  # the solver's time
    x: Tensor


def interpolate(noise: Tensor, data: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """Gives x_t and its velocity: a training input and its target."""
    return torch.lerp(noise, data, time), data - noise


@dataclass(frozen=True)
class Solver:
    """How the ODE is solved.

    Attributes:
        steps: of Euler and Heun. dopri5 chooses its own.
        own_time: fixed steps advance each group in its own time. Otherwise they advance the solver's, with each
            velocity scaled by dt/dtau as under dopri5; that rate is nearly singular at the ends of the interval.
        interval: of the solver's time tau.
        cuda_graph: on a CUDA device, replay the network's call as a graph.
    """

    method: str = "dopri5"
    steps: int = 50
    own_time: bool = True
    interval: tuple[float, float] = (0.0, 1.0)
    atol: float = 1e-6
    rtol: float = 1e-3
    cuda_graph: bool = True

    def __post_init__(self) -> None:
        if self.method not in SOLVERS:
            raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {self.method!r}")
        check_range("steps", self.steps, 1, 1_000_000)


@dataclass
class Flow:
    """The ODE of one batch. It counts the network's evaluations.

    Attributes:
        precision: the coarsest dtype in the network's blocks.
    """

    velocity: Velocity
    groups: Sequence[Group]
    precision: torch.dtype = torch.float32
    evaluations: int = field(default=0, init=False)

    def solve(self, x: Tensor, solver: Solver, stops: int = 2) -> list[State]:
        """Gives the state at `stops` times spread over the interval, both ends included."""
        if solver.method == "dopri5":
            return self._solve_adaptively(x, solver, stops)
        return self._solve_in_fixed_steps(x, solver, stops)

    def predicted_data(self, state: State) -> Tensor:
        """Gives the paper's x0 prediction: where a straight line from here ends. It is not counted as an evaluation."""
        times = self._times(state.tau)
        return state.x + self._by_channel(1 - times) * self.velocity(state.x, times)

    def _solve_adaptively(self, x: Tensor, solver: Solver, stops: int) -> list[State]:
        from torchdiffeq import odeint

        taus = torch.linspace(*solver.interval, stops, device=x.device)
        path = odeint(self._derivative, x, taus, rtol=solver.rtol, **self._step_control(x, solver))
        return list(map(State, taus, path))

    def _step_control(self, x: Tensor, solver: Solver) -> dict[str, Any]:
        """Gives dopri5 its absolute tolerance, and in half precision its first step.

        The solver takes a network's rounding for its own error. So it would shorten its steps in vain near the zeros
        of x, and be slow to lengthen its cautious first one. A shifted schedule needs that care at its ends.
        """
        if self.precision not in _HALF_ATOL:
            return {"atol": solver.atol}
        relaxed = max(solver.atol, _HALF_ATOL[self.precision])
        if not any(group.is_shifted for group in self.groups):
            return {"atol": relaxed, "options": {"first_step": _HALF_FIRST_STEP}}
        by_group = [solver.atol if group.is_shifted else relaxed for group in self.groups]
        return {"atol": self._by_channel(x.new_tensor(by_group))}

    def _solve_in_fixed_steps(self, x: Tensor, solver: Solver, stops: int) -> list[State]:
        taus = torch.linspace(*solver.interval, solver.steps + 1, device=x.device)
        wanted = [round(solver.steps * stop / (stops - 1)) for stop in range(stops)]
        kept = {0: x}
        for step, (start, end) in enumerate(itertools.pairwise(taus), start=1):
            size = (
                self._by_channel(self._times(end) - self._times(start))
                if solver.own_time
                else end - start
            )
            slope = self._slope(x, start, solver)
            if solver.method == "heun":
                slope = (slope + self._slope(x + size * slope, end, solver)) / 2
            x = x + size * slope
            if step in wanted:
                kept[step] = x
        return [State(taus[step], kept[step]) for step in wanted]

    def _slope(self, x: Tensor, tau: Tensor, solver: Solver) -> Tensor:
        if solver.own_time:
            return self._evaluate(x, self._times(tau))
        return self._derivative(tau, x)

    def _derivative(self, tau: Tensor, x: Tensor) -> Tensor:
        """Gives dx/dtau: the velocity, times each group's dt/dtau."""
        if len(self.groups) == 1 and not self.groups[0].is_shifted:
            return self._evaluate(x, tau.float()[None])
        tau = tau.float().clamp(_CLIP, 1 - _CLIP)
        times = self._times(tau)
        clipped = times.clamp(_CLIP, 1 - _CLIP)
        slopes = clipped * (1 - clipped) / (tau * (1 - tau))
        rates = torch.stack(
            [slope * group.sigma for slope, group in zip(slopes, self.groups, strict=True)]
        )
        return self._evaluate(x, times) * self._by_channel(rates)

    def _evaluate(self, x: Tensor, times: Tensor) -> Tensor:
        self.evaluations += 1
        return self.velocity(x, times)

    def _times(self, tau: Tensor) -> Tensor:
        """Gives each group's own time, (groups,)."""
        return torch.stack([group.time(tau) for group in self.groups])

    def _by_channel(self, by_group: Tensor) -> Tensor:
        """(groups,) -> (C,)."""
        return torch.cat(
            [
                value.expand(group.channels)
                for value, group in zip(by_group, self.groups, strict=True)
            ]
        )
