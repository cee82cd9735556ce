"""Stand-ins for a GPU, which show what a program asks of one. They say nothing of how fast it would run.

They need only what release 0.1.0 offered, so that it can be measured beside this copy.
"""

from .device import pretend_gpu
from .idle_driver import idle_driver
from .ledger import DeviceMixUp, Ledger

__all__ = ["DeviceMixUp", "Ledger", "idle_driver", "pretend_gpu"]
