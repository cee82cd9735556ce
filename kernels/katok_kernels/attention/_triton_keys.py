"""Work on the keys that is done once, before the attention kernels visit them for each block of queries."""

# Triton reads a kernel's annotations as its own types, so only compile-time constants carry one.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from ._problem import BIAS_KNEE, SURE_GAP
from ._triton_spans import in_range, program_place, sequence_span
from ._triton_tiles import LOG2E, find_head, load_bias, load_head, rotate_head, store_head

_BIAS_KNEE = tl.constexpr(BIAS_KNEE)
_SURE_GAP = tl.constexpr(SURE_GAP)


@triton.jit(do_not_specialize=("total_k", "max_k"))
def prepare_key_bias(
    KEY_BIAS, CU_K, total_k, max_k, BIAS, LIVE, WINDOWED: tl.constexpr, BLOCK_N: tl.constexpr
):
    """A program takes a sequence, and writes its bias in base 2.

    It also writes two entries of LIVE: how many keys with no weight come first, and how many keys there are from then
    to the last that has weight. The other kernels visit only those, so padding at either end costs nothing.
    """
    sequence = tl.program_id(0)
    first_key, keys = sequence_span(CU_K, sequence, total_k, max_k)

    highest = tl.full((), float("-inf"), tl.float32)
    if not WINDOWED:  # a window may hide the key of the highest bias from a query, which then does weigh the others
        for start in range(0, keys, BLOCK_N):
            columns = start + tl.arange(0, BLOCK_N)
            highest = tl.maximum(
                highest, tl.max(load_bias(KEY_BIAS, first_key + start, columns < keys), 0)
            )
    floor = tl.where(tl.abs(highest) < _SURE_GAP, highest, float("-inf")) - _SURE_GAP

    begin = keys
    end = keys * 0
    for start in range(0, keys, BLOCK_N):
        columns = start + tl.arange(0, BLOCK_N)
        valid = columns < keys
        bias = load_bias(KEY_BIAS, first_key + start, valid)
        weightless = bias <= floor
        begin = tl.minimum(begin, tl.min(tl.where(weightless, keys, columns), 0))
        end = tl.maximum(end, tl.max(tl.where(weightless, 0, columns + 1), 0))
        in_base_2 = tl.where(bias < _BIAS_KNEE, _BIAS_KNEE + (bias - _BIAS_KNEE) / 4, bias) * LOG2E
        tl.store(
            BIAS + first_key + columns, tl.where(weightless, float("-inf"), in_base_2), mask=valid
        )
    tl.store(LIVE + 2 * sequence, begin)
    tl.store(LIVE + 2 * sequence + 1, tl.maximum(end - begin, 0))


@triton.jit(do_not_specialize=("length", "rope_rows"))
def rotate_keys(
    K, k_gaps, length, ROPE, rope_rows, ROTATED,
    STRIDE: tl.constexpr, HEADS: tl.constexpr, SHAPE: tl.constexpr, PAIRS: tl.constexpr, BLOCK_N: tl.constexpr,
):  # fmt: skip
    """A program takes BLOCK_N keys of one head, in a dense batch. Packed keys count as one sequence."""
    sequence, head, first_row = program_place(length, HEADS, BLOCK_N)
    token = sequence.to(tl.int64) * length + first_row
    valid = in_range(first_row, length, BLOCK_N)
    k0, k1 = load_head(find_head(K, STRIDE, k_gaps, sequence, token, head), STRIDE, valid, SHAPE)
    k0, k1 = rotate_head(k0, k1, ROPE, rope_rows, token, valid, PAIRS, 1, SHAPE)
    store_head(ROTATED, HEADS, token, valid, head, k0, k1, SHAPE)
