"""The fused ops bound to one back end, so that model code makes no such choice."""

from functools import partial

import torch
import torch.nn.functional as F

import katok_kernels as kernels
from katok_kernels.internal import add_norm, automatic_choice, join, rope3d_pair
from katok_kernels.linear import linear

from .._base import InputError

_FOR_ALL = ("cpu", "triton", "reference")
_FOR_ATTENTION = ("torch", "flash_attn", "xformers")
_FOR_COMPACTION = ("cuda",)
BACKENDS = (*_FOR_ALL, *_FOR_ATTENTION, *_FOR_COMPACTION)


class Ops:
    """The ops of one back end. One that has only some of the ops leaves the others to the fastest that applies."""

    def __init__(self, backend: str | None = None) -> None:
        if backend is not None:
            if backend not in BACKENDS:
                raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}")
            if not (status := kernels.backends(backend)[backend]):
                raise kernels.BackendUnavailable(
                    f"backend {backend!r} is unavailable: {status.detail}"
                )
        self.backend = backend
        common = backend if backend in _FOR_ALL else None
        attention = backend if backend in _FOR_ATTENTION else common
        compaction = backend if backend in _FOR_COMPACTION else common
        self.attention = partial(kernels.attention, backend=attention)
        self.varlen_attention = partial(kernels.varlen_attention, backend=attention)
        self.rope3d = partial(kernels.rope3d, backend=common)
        self.rope3d_pair = partial(rope3d_pair, backend=common)
        self.gumbel_gate = partial(kernels.gumbel_gate, backend=common)
        self.gelu = partial(kernels.gelu, backend=common)
        # Whether a CPU may fuse other ops into `linear`, and widen half precision. Others must get their calls.
        self.fuses = backend in (None, "cpu")
        self.linear = linear if self.fuses else F.linear
        self.add_norm = partial(add_norm, backend=common)
        self.join = partial(join, backend=common)
        self.compact = partial(kernels.compact, backend=compaction)
        self.gate_compact = partial(kernels.gate_compact, backend=compaction)
        self.expand = partial(kernels.expand, backend=compaction)

    def name(self, device_type: str) -> str:
        """Gives the back end that attention runs on, on this kind of device."""
        if self.backend in (*_FOR_ALL, *_FOR_ATTENTION):
            return self.backend
        return automatic_choice(torch.device(device_type))
