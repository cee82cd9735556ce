"""Checking and timing the back ends on one device, for `katok info --check`. Only katok uses it."""

from ._agreement import Check, check_ops
from ._clock import seconds_a_call
from ._speed import Timing, time_ops

__all__ = ["Check", "Timing", "check_ops", "seconds_a_call", "time_ops"]
