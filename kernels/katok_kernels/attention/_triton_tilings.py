"""The configurations that each Triton attention kernel offers to the autotuner.

All the choices of one offer give the same bits. The forward kernel updates its maximum after the same number of keys in
each, and the backward kernels add in an order that no tile changes.
"""

import functools
from typing import Any, NamedTuple

import triton

from .._launch import power_of_two
from .._tuning import AMD, BLACKWELL, HOPPER, Configs, Offer
from ._triton_kernels import attention_backward_keys, attention_backward_queries, attention_forward

LONG = 1024  # from this many rows to step through, a sequence tunes apart from the short ones


class _Tiling(NamedTuple):
    rows: int  # that a program owns: queries, or keys in the kernel for dK and dV
    step: int  # through the other sequence
    warps: int
    stages: int
    split: bool = True  # whole blocks have a loop of their own, with no masks
    tma: bool = False


class Case(NamedTuple):
    """What the choices depend on, besides the kernel and the chip. Each case is tuned apart."""

    head_dim: int
    itemsize: int
    long: bool
    biased: bool
    rotated: bool
    grouped: bool
    windowed: bool
    aligned: bool  # TMA can load the rows that the kernel steps through


def tile_widths(head_dim: int) -> tuple[int, int]:
    """Two powers of two, each at least the 16 of a tensor core, that cover the head; or one, and 0."""
    whole = max(16, power_of_two(head_dim))
    rest = max(16, power_of_two(head_dim - whole // 2))
    return (whole // 2, rest) if rest < whole // 2 else (whole, 0)


def _only_tiling(case: Case) -> _Tiling:
    """For float32, which holds each tile twice as two TF32 parts, and for the widest heads."""
    if case.head_dim > 128:
        return _Tiling(16 if case.itemsize == 4 else 32, 16, 4, 1, split=False)
    if case.head_dim > 80:
        return _Tiling(32, 16, 4, 1, split=False)
    return _Tiling(64, 32, 4, 1, split=False)


def _small_tilings(kernel: Any, case: Case, stages: int) -> list[_Tiling]:
    """One masked loop, and registers to spare for more programs. That may beat fewer instructions."""
    if case.head_dim > 80:
        return [_Tiling(64, 64 if kernel is attention_forward else 32, 4, 1, split=False)]
    step = 32 if kernel is attention_backward_keys else 64
    return [_Tiling(128, step, 8, stages, split=False), _Tiling(64, step, 4, stages, split=False)]


def _has_spare_registers(case: Case) -> bool:
    if case.windowed or (case.biased and case.grouped):
        return False
    return case.head_dim <= (48 if case.biased or case.rotated else 64)


def _large_tilings(kernel: Any, case: Case, chip: int) -> list[_Tiling]:
    """In the larger of the two, a thread takes twice the scores in a step. It leads wherever it does not spill."""
    stages = 2 if case.head_dim > 80 else 3
    if kernel is attention_forward:
        usual = _Tiling(128, 64, 8, stages)
        larger = usual._replace(warps=4)
    elif kernel is attention_backward_queries:
        usual = _Tiling(128, 64, 8, stages)
        larger = usual._replace(step=128)
    else:
        usual = _Tiling(128, 32, 8, stages)
        larger = usual._replace(step=64)
        edges_spill = case.head_dim > 80 and case.windowed and (case.biased or case.grouped)
        if edges_spill:
            return [usual._replace(split=False), usual]
    if case.head_dim > 80 or chip == BLACKWELL:  # too few registers, or too little tensor memory
        return [usual]
    return [larger, usual] if _has_spare_registers(case) else [usual, larger]


def _tilings(kernel: Any, case: Case, chip: int) -> list[_Tiling]:
    """The default comes first."""
    if case.itemsize == 4 or case.head_dim > 128:
        return [_only_tiling(case)]
    if chip == AMD:  # a warp has 64 threads there, so the smallest blocks come first
        return _small_tilings(kernel, case, stages=2)[::-1]
    if chip not in (HOPPER, BLACKWELL):  # within the 99 KB of sm86 and sm89
        small = _small_tilings(kernel, case, stages=2)
        return [small[0]._replace(split=True), *small]
    large = _large_tilings(kernel, case, chip)
    # Each program makes its own descriptors, which only a long walk repays.
    by_tma = [tiling._replace(tma=True) for tiling in large if case.long and case.aligned]
    return [*large, *by_tma, *_small_tilings(kernel, case, stages=3)]


def config(kernel: Any, tiling: _Tiling) -> triton.Config:
    owns_keys = kernel is attention_backward_keys
    settings = {
        "BLOCK_M": tiling.step if owns_keys else tiling.rows,
        "BLOCK_N": tiling.rows if owns_keys else tiling.step,
        "SPLIT": tiling.split,
        "TMA": tiling.tma,
        "enable_fp_fusion": False,  # or the compiler would be free to round each choice's sums differently
    }
    return triton.Config(settings, tiling.warps, tiling.stages)


@functools.cache
def offer(kernel: Any, *case: Any) -> Offer:
    """`case` holds the fields of a Case."""

    @functools.cache
    def configs(chip: int) -> Configs:
        return tuple(config(kernel, tiling) for tiling in _tilings(kernel, Case(*case), chip))

    return configs
