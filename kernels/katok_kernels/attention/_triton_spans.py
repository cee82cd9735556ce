"""Which rows a program of the Triton attention kernels owns, visits and masks."""

# Triton reads a kernel's annotations as its own types, so only compile-time constants carry one.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from .._launch import span

# A program walks the other sequence in three parts. Only the middle one is free of masks.
LEADING_EDGE = tl.constexpr(0)
WHOLE_BLOCKS = tl.constexpr(1)
TRAILING_EDGE = tl.constexpr(2)
PARTS = tl.constexpr(3)


@triton.jit
def program_place(longest, HEADS: tl.constexpr, BLOCK: tl.constexpr):
    """This program's sequence, head and first row. Neighbouring programs share a head's keys in L2."""
    blocks = tl.cdiv(longest, BLOCK)
    pair = tl.program_id(0) // blocks
    return pair // HEADS, pair % HEADS, tl.program_id(0) % blocks * BLOCK


@triton.jit
def sequence_span(CU, sequence, total, longest):
    """A sequence's first row, as int64, and its length. With no offsets, the batch is dense."""
    if CU is None:
        first = sequence.to(tl.int64) * longest
        length = longest
    else:
        first, length = span(CU, sequence, total)
    return first, length


@triton.jit
def key_span(CU_K, LIVE, sequence, total_k, max_k, queries):
    """The first key that has weight, how many follow it, and which of them is query 0's own."""
    first_key, keys = sequence_span(CU_K, sequence, total_k, max_k)
    diagonal = keys - queries
    if LIVE is not None:
        skipped = tl.load(LIVE + 2 * sequence)
        keys = tl.load(LIVE + 2 * sequence + 1)
        first_key += skipped
        diagonal -= skipped
    return first_key, keys, diagonal


@triton.jit
def spare_walk(CU, total, longest, length, HEADS: tl.constexpr, BLOCK: tl.constexpr):
    """The start, end and stride of this program's search for rows that no program computes, and so must zero.

    The programs of a sequence compute `length` of its rows, and answer for all of them. Those of the first and last
    sequences also answer for the rows before and after. Where none is spare, the walk is empty.
    """
    sequence, _, first_row = program_place(longest, HEADS, BLOCK)
    blocks = tl.cdiv(longest, BLOCK)
    first, rows = sequence_span(CU, sequence, total, longest)
    is_last = (sequence + 1) * HEADS * blocks == tl.num_programs(0)
    begin = tl.where(sequence == 0, 0, first)
    end = tl.where(is_last, total, first + rows)
    stride = blocks * BLOCK
    return begin + first_row, tl.where(end - begin > tl.minimum(length, stride), end, 0), stride


@triton.jit
def spare_rows(token, end, first, length, BLOCK: tl.constexpr):
    """Which of the BLOCK rows from `token` to `end` lie outside the `length` rows from `first` on."""
    rows = token + tl.arange(0, BLOCK)
    return (rows < end) & ((rows < first) | (rows >= first + length))


@triton.jit
def reach(own, before, after, length, BLOCK: tl.constexpr, STEP: tl.constexpr, SPLIT: tl.constexpr):
    """Where each part starts, and where the last ends, for a block whose first row lines up with row `own` there.

    `before` and `after` are the window's sides, or None. Without SPLIT, the trailing edge is the whole walk. Steps
    start at multiples of STEP whatever the block, so that all configurations sum in one order.
    """
    begin = length * 0
    end = length
    whole_begin = begin
    whole_end = length
    if before is not None:
        begin = tl.maximum(own - before, 0) // STEP * STEP
        whole_begin = tl.cdiv(tl.maximum(own + BLOCK - 1 - before, 0), STEP) * STEP
    if after is not None:
        end = tl.minimum(own + BLOCK + after, length)
        whole_end = tl.minimum(tl.maximum(own + 1 + after, 0), length)
    if SPLIT:
        whole_begin = tl.minimum(whole_begin, tl.cdiv(tl.maximum(end, 0), STEP) * STEP)
        bounds = (begin, whole_begin, tl.maximum(whole_end // STEP * STEP, whole_begin), end)
    else:
        bounds = (begin, begin, begin, end)
    return bounds


@triton.constexpr_function
def first_part(has_leading_edge, split):
    if not split:
        return TRAILING_EDGE.value
    return LEADING_EDGE.value if has_leading_edge else WHOLE_BLOCKS.value


@triton.jit
def in_range(start, length, BLOCK: tl.constexpr, MASKED: tl.constexpr = True):
    """Which of the BLOCK rows from `start` on exist. This form takes one subtraction, not an addition for each row."""
    return tl.arange(0, BLOCK) < length - start if MASKED else tl.full((BLOCK,), True, tl.int1)


@triton.jit
def mask_window(scores, own, before, after):
    """-inf outside each row's window. The first row lines up with column `own`, which may lie outside the tile."""
    own_columns = (own + tl.arange(0, scores.shape[0]))[:, None]
    columns = tl.arange(0, scores.shape[1])[None, :]
    if before is not None:
        scores = tl.where(columns >= own_columns - before, scores, float("-inf"))
    if after is not None:
        scores = tl.where(columns <= own_columns + after, scores, float("-inf"))
    return scores
