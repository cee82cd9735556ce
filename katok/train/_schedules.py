"""Values that change over a run. Each is a function of the step, counted from 0, so none has state to save."""

import math

from ._config import OptimizerConfig


def ramp(step: int, start: int, end: int) -> float:
    """0 up to `start`, 1 from `end`, and linear between."""
    return 1.0 if step >= end else max(0, step - start) / max(1, end - start)


def temperature(step: int, first: float, last: float, steps: int) -> float:
    """The Gumbel-softmax's tau, which falls by the same factor each step."""
    return first * (last / first) ** ramp(step, 0, steps)


def learning_rate(config: OptimizerConfig, step: int, steps: int) -> float:
    if step < config.warmup:
        return config.lr * (step + 1) / config.warmup
    if config.schedule == "constant":
        return config.lr
    return config.lr * (1 + math.cos(math.pi * ramp(step, config.warmup, steps))) / 2


def ema_decay(decay: float, step: int, *, warmup: bool = True) -> float:
    """The warm-up lowers it at first, so that a short run's average forgets the start too."""
    return min(decay, (1 + step) / (10 + step)) if warmup else decay
