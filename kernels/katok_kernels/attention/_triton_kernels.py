"""Flash attention in Triton, on packed sequences.

BLOCK_M counts queries and BLOCK_N keys. Scores are in base 2. The backward pass is two kernels, each the only writer of
its rows, so there are no atomics. Every row of a result is written, so none needs zeroing first.

An argument that is None leaves no code behind: BIAS and LIVE, ROPE, the offsets of a dense batch, the window's `left`
and `right`, and D_LSE. K comes rotated. ROPE is the table of the rows that a program owns.

Each loop stands under an `if` that repeats its condition. Where a loop may run no times, ptxas makes every tensor-core
instruction of the kernel wait for the one before.
"""

import triton
import triton.language as tl

from ._triton_spans import (
    PARTS,
    WHOLE_BLOCKS,
    first_part,
    in_range,
    key_span,
    mask_window,
    program_place,
    reach,
    sequence_span,
    spare_rows,
    spare_walk,
)
from ._triton_tiles import (
    LOG2E,
    accumulate,
    add_columns,
    dot_heads,
    find_head,
    load_bias,
    load_head,
    load_step,
    open_head,
    per_token,
    rotate_head,
    store_head,
    zero_head,
)

_BELOW_ANY_SCORE = tl.constexpr(-3.4e38)  # finite, so that a block of removed keys gives no NaN
# A row's columns in one tile of a tensor core. With a sum for each, threads exchange nothing until the loops end.
_PARTIAL_SUMS = tl.constexpr(8)
_LENGTHS = ("total_q", "total_k", "max_q", "max_k", "rope_rows", "left", "right")


@triton.jit
def _scores(products, bias, scale, FOLDED: tl.constexpr):
    """The scores, and a positive factor that they still lack.

    FOLDED leaves the scale to the multiply-add before the exponential, which has to subtract anyway.
    """
    if FOLDED:
        factor = scale * LOG2E
    else:
        products = tl.fma(products, scale * LOG2E, bias)
        factor = 1.0
    return products, factor


@triton.jit(do_not_specialize=_LENGTHS)
def attention_forward(
    Q, K, V, q_gaps, k_gaps, v_gaps, BIAS, LIVE, CU_Q, CU_K, total_q, total_k, max_q, max_k, left, right, scale,
    ROPE, rope_rows, OUT, LSE, CORRECTION,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, GROUP: tl.constexpr, SHAPE: tl.constexpr, PAIRS: tl.constexpr,
    FOLDED: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, SPLIT: tl.constexpr, TMA: tl.constexpr,
):  # fmt: skip
    """A program owns BLOCK_M queries of one head, and takes the keys BLOCK_N at a time."""
    sequence, head, first_row = program_place(max_q, HEADS, BLOCK_M)
    first_query, queries = sequence_span(CU_Q, sequence, total_q, max_q)
    first_key, keys, diagonal = key_span(CU_K, LIVE, sequence, total_k, max_k, queries)
    out0, out1 = zero_head(BLOCK_M, SHAPE)  # (BLOCK_M, D)
    if CU_Q is not None:
        begin, end, stride = spare_walk(CU_Q, total_q, max_q, queries, HEADS, BLOCK_M)
        for token in range(begin, end, stride):
            spare = spare_rows(token, end, first_query, tl.minimum(queries, stride), BLOCK_M)
            store_head(OUT, HEADS, token, spare, head, out0, out1, SHAPE)
            tl.store(LSE + per_token(head, total_q, token, BLOCK_M), 0.0, mask=spare)
            tl.store(CORRECTION + per_token(head, total_q, token, BLOCK_M), 0.0, mask=spare)
    if first_row >= queries:
        return

    own_key = first_row + diagonal
    q_token = first_query + first_row
    q_valid = in_range(first_row, queries, BLOCK_M)
    q_head = find_head(Q, STRIDES[0], q_gaps, sequence, q_token, head)
    q0, q1 = load_head(q_head, STRIDES[0], q_valid, SHAPE)  # (BLOCK_M, D)
    q0, q1 = rotate_head(q0, q1, ROPE, rope_rows, q_token, q_valid, PAIRS, 1, SHAPE)
    k_head = find_head(K, STRIDES[1], k_gaps, sequence, first_key, head // GROUP)
    v_head = find_head(V, STRIDES[2], v_gaps, sequence, first_key, head // GROUP)
    k_source = open_head(k_head, STRIDES[1], keys, BLOCK_N, SHAPE, TMA)
    v_source = open_head(v_head, STRIDES[2], keys, BLOCK_N, SHAPE, TMA)

    running_max = tl.full((BLOCK_M,), _BELOW_ANY_SCORE, tl.float32)
    denominators = tl.zeros((BLOCK_M, _PARTIAL_SUMS), tl.float32)
    bounds = reach(own_key, left, right, keys, BLOCK_M, BLOCK_N, SPLIT)
    for part in tl.static_range(first_part(left is not None, SPLIT), PARTS):
        if bounds[part] < bounds[part + 1]:
            for start in range(bounds[part], bounds[part + 1], BLOCK_N):
                k_valid = in_range(start, keys, BLOCK_N, part != WHOLE_BLOCKS)
                k0, k1 = load_step(k_source, STRIDES[1], start, k_valid, SHAPE, TMA)  # (BLOCK_N, D)
                bias = load_bias(BIAS, first_key + start, k_valid)
                products = dot_heads(q0, q1, k0, k1, SHAPE)  # (BLOCK_M, BLOCK_N)
                scores, factor = _scores(products, bias[None, :], scale, FOLDED)
                if part != WHOLE_BLOCKS:
                    scores = mask_window(scores, own_key - start, left, right)
                    if BIAS is None:
                        scores = tl.where(k_valid[None, :], scores, float("-inf"))

                # The online softmax: what was summed under the old maximum shrinks to the new one.
                new_max = tl.maximum(running_max, tl.max(scores, 1) * factor)
                weights = tl.exp2(tl.fma(scores, factor, -new_max[:, None]))
                rescale = tl.exp2(running_max - new_max)[:, None]
                running_max = new_max
                denominators = add_columns(denominators * rescale, weights)
                v0, v1 = load_step(v_source, STRIDES[2], start, k_valid, SHAPE, TMA)
                out0, out1 = accumulate(out0 * rescale, out1 * rescale, weights, v0, v1, SHAPE)

    # A query with no key gets zeros, for its lse and correction too.
    denominator = tl.sum(denominators, 1)
    has_keys = denominator != 0
    denominator = tl.where(has_keys, denominator, 1.0)
    running_max = tl.where(has_keys, running_max, 0.0)
    inverse = tl.where(has_keys, 1.0 / denominator, 0.0)
    out0 *= inverse[:, None]
    out1 *= inverse[:, None]
    store_head(OUT, HEADS, q_token, q_valid, head, out0, out1, SHAPE)
    lse = running_max + tl.log2(denominator)
    per_query = per_token(head, total_q, q_token, BLOCK_M)
    tl.store(LSE + per_query, lse, mask=q_valid)
    tl.store(CORRECTION + per_query, tl.exp2(lse - running_max) * inverse, mask=q_valid)


@triton.jit(do_not_specialize=_LENGTHS)
def attention_backward_queries(
    Q, K, V, q_gaps, k_gaps, v_gaps, BIAS, LIVE, CU_Q, CU_K, total_q, total_k, max_q, max_k, left, right, scale,
    ROPE, rope_rows, D_OUT, d_out_gaps, D_LSE, OUT, LSE, CORRECTION, ROTATED_Q, CORRECTED_D_OUT, DELTA, D_Q,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, GROUP: tl.constexpr, SHAPE: tl.constexpr, PAIRS: tl.constexpr,
    FOLDED: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, SPLIT: tl.constexpr, TMA: tl.constexpr,
):  # fmt: skip
    """dQ. For the kernel below it also leaves DELTA, each query's dOut . out, and the q and dOut that it changed."""
    sequence, head, first_row = program_place(max_q, HEADS, BLOCK_M)
    first_query, queries = sequence_span(CU_Q, sequence, total_q, max_q)
    first_key, keys, diagonal = key_span(CU_K, LIVE, sequence, total_k, max_k, queries)
    d_q0, d_q1 = zero_head(BLOCK_M, SHAPE)  # (BLOCK_M, D)
    if CU_Q is not None:
        begin, end, stride = spare_walk(CU_Q, total_q, max_q, queries, HEADS, BLOCK_M)
        for token in range(begin, end, stride):
            spare = spare_rows(token, end, first_query, tl.minimum(queries, stride), BLOCK_M)
            store_head(D_Q, HEADS, token, spare, head, d_q0, d_q1, SHAPE)
    if first_row >= queries:
        return

    own_key = first_row + diagonal
    q_token = first_query + first_row
    q_valid = in_range(first_row, queries, BLOCK_M)
    per_query = per_token(head, total_q, q_token, BLOCK_M)
    d_out_head = find_head(D_OUT, STRIDES[3], d_out_gaps, sequence, q_token, head)
    d_out0, d_out1 = load_head(d_out_head, STRIDES[3], q_valid, SHAPE)  # (BLOCK_M, D)
    correction = 1.0
    if BIAS is not None:
        # Only a bias makes scores large enough to need the weights' correction. Every gradient is linear in those
        # that come in, so they carry it, and the loops do not have to.
        correction = tl.load(CORRECTION + per_query, mask=q_valid, other=0.0)
        d_out0 = (d_out0 * correction[:, None]).to(d_out0.dtype)
        d_out1 = (d_out1 * correction[:, None]).to(d_out1.dtype)
        store_head(CORRECTED_D_OUT, HEADS, q_token, q_valid, head, d_out0, d_out1, SHAPE)

    out_head = OUT + (q_token * HEADS + head) * SHAPE[0]
    out0, out1 = load_head(out_head, HEADS * SHAPE[0], q_valid, SHAPE)
    delta = tl.sum(d_out0.to(tl.float32) * out0.to(tl.float32), 1)
    if SHAPE[2] > 0:
        delta += tl.sum(d_out1.to(tl.float32) * out1.to(tl.float32), 1)
    if D_LSE is not None:
        delta -= tl.load(D_LSE + per_query, mask=q_valid, other=0.0) * correction * LOG2E
    tl.store(DELTA + per_query, delta, mask=q_valid)

    lse = tl.load(LSE + per_query, mask=q_valid, other=float("inf"))
    q_head = find_head(Q, STRIDES[0], q_gaps, sequence, q_token, head)
    q0, q1 = load_head(q_head, STRIDES[0], q_valid, SHAPE)
    if ROPE is not None:
        q0, q1 = rotate_head(q0, q1, ROPE, rope_rows, q_token, q_valid, PAIRS, 1, SHAPE)
        store_head(ROTATED_Q, HEADS, q_token, q_valid, head, q0, q1, SHAPE)
    k_head = find_head(K, STRIDES[1], k_gaps, sequence, first_key, head // GROUP)
    v_head = find_head(V, STRIDES[2], v_gaps, sequence, first_key, head // GROUP)
    k_source = open_head(k_head, STRIDES[1], keys, BLOCK_N, SHAPE, TMA)
    v_source = open_head(v_head, STRIDES[2], keys, BLOCK_N, SHAPE, TMA)

    bounds = reach(own_key, left, right, keys, BLOCK_M, BLOCK_N, SPLIT)
    for part in tl.static_range(first_part(left is not None, SPLIT), PARTS):
        if bounds[part] < bounds[part + 1]:
            for start in range(bounds[part], bounds[part + 1], BLOCK_N):
                k_valid = in_range(start, keys, BLOCK_N, part != WHOLE_BLOCKS)
                k0, k1 = load_step(k_source, STRIDES[1], start, k_valid, SHAPE, TMA)  # (BLOCK_N, D)
                v0, v1 = load_step(v_source, STRIDES[2], start, k_valid, SHAPE, TMA)
                bias = load_bias(BIAS, first_key + start, k_valid)
                products = dot_heads(q0, q1, k0, k1, SHAPE)  # (BLOCK_M, BLOCK_N)
                scores, factor = _scores(products, bias[None, :], scale, FOLDED)
                if part != WHOLE_BLOCKS:
                    scores = mask_window(scores, own_key - start, left, right)
                    if BIAS is None:
                        scores = tl.where(k_valid[None, :], scores, float("-inf"))
                weights = tl.exp2(tl.fma(scores, factor, -lse[:, None]))
                d_scores = weights * (dot_heads(d_out0, d_out1, v0, v1, SHAPE) - delta[:, None])
                d_q0, d_q1 = accumulate(d_q0, d_q1, d_scores, k0, k1, SHAPE)

    d_q0, d_q1 = rotate_head(
        d_q0 * scale, d_q1 * scale, ROPE, rope_rows, q_token, q_valid, PAIRS, -1, SHAPE
    )
    store_head(D_Q, HEADS, q_token, q_valid, head, d_q0, d_q1, SHAPE)


@triton.jit(do_not_specialize=_LENGTHS)
def attention_backward_keys(
    Q, K, V, q_gaps, k_gaps, v_gaps, BIAS, LIVE, CU_Q, CU_K, total_q, total_k, max_q, max_k, left, right, scale,
    ROPE, rope_rows, D_OUT, d_out_gaps, LSE, DELTA, D_K, D_V, D_BIAS,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, GROUP: tl.constexpr, SHAPE: tl.constexpr, PAIRS: tl.constexpr,
    FOLDED: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, SPLIT: tl.constexpr, TMA: tl.constexpr,
):  # fmt: skip
    """dK, dV and dBias. A program owns BLOCK_N keys of one key head, and sums over the GROUP query heads that use it.

    Q comes rotated. Scores are transposed here, so the bias gradient is a sum along each row.
    """
    KEY_HEADS: tl.constexpr = HEADS // GROUP
    sequence, key_head, first_row = program_place(max_k, KEY_HEADS, BLOCK_N)
    first_query, queries = sequence_span(CU_Q, sequence, total_q, max_q)
    first_key, keys, diagonal = key_span(CU_K, LIVE, sequence, total_k, max_k, queries)
    d_k0, d_k1 = zero_head(BLOCK_N, SHAPE)  # (BLOCK_N, D)
    d_v0, d_v1 = zero_head(BLOCK_N, SHAPE)
    if CU_K is not None or LIVE is not None:
        begin, end, stride = spare_walk(CU_K, total_k, max_k, keys, KEY_HEADS, BLOCK_N)
        for token in range(begin, end, stride):
            spare = spare_rows(token, end, first_key, tl.minimum(keys, stride), BLOCK_N)
            store_head(D_K, KEY_HEADS, token, spare, key_head, d_k0, d_k1, SHAPE)
            store_head(D_V, KEY_HEADS, token, spare, key_head, d_v0, d_v1, SHAPE)
            if BIAS is not None:
                tl.store(D_BIAS + per_token(key_head, total_k, token, BLOCK_N), 0.0, mask=spare)
    if first_row >= keys:
        return

    own_query = first_row - diagonal
    k_token = first_key + first_row
    k_valid = in_range(first_row, keys, BLOCK_N)
    k_head = find_head(K, STRIDES[1], k_gaps, sequence, k_token, key_head)
    v_head = find_head(V, STRIDES[2], v_gaps, sequence, k_token, key_head)
    k0, k1 = load_head(k_head, STRIDES[1], k_valid, SHAPE)  # (BLOCK_N, D)
    v0, v1 = load_head(v_head, STRIDES[2], k_valid, SHAPE)
    bias = load_bias(BIAS, k_token, k_valid)

    d_biases = tl.zeros((BLOCK_N, _PARTIAL_SUMS), tl.float32)
    # A key sees the window mirrored.
    bounds = reach(own_query, right, left, queries, BLOCK_N, BLOCK_M, SPLIT)
    for member in range(GROUP):
        head = key_head * GROUP + member
        q_head = find_head(Q, STRIDES[0], q_gaps, sequence, first_query, head)
        d_out_head = find_head(D_OUT, STRIDES[3], d_out_gaps, sequence, first_query, head)
        q_source = open_head(q_head, STRIDES[0], queries, BLOCK_M, SHAPE, TMA)
        d_out_source = open_head(d_out_head, STRIDES[3], queries, BLOCK_M, SHAPE, TMA)
        for part in tl.static_range(first_part(right is not None, SPLIT), PARTS):
            if bounds[part] < bounds[part + 1]:
                for start in range(bounds[part], bounds[part + 1], BLOCK_M):
                    q_valid = in_range(start, queries, BLOCK_M, part != WHOLE_BLOCKS)
                    per_query = per_token(head, total_q, first_query + start, BLOCK_M)
                    # A query past the end gets an infinite lse, which is all the masking that it needs.
                    lse = tl.load(LSE + per_query, mask=q_valid, other=float("inf"))
                    q0, q1 = load_step(
                        q_source, STRIDES[0], start, q_valid, SHAPE, TMA
                    )  # (BLOCK_M, D)
                    products = dot_heads(k0, k1, q0, q1, SHAPE)  # (BLOCK_N, BLOCK_M)
                    scores, factor = _scores(products, bias[:, None], scale, FOLDED)
                    if part != WHOLE_BLOCKS:
                        scores = mask_window(scores, own_query - start, right, left)
                    weights = tl.exp2(tl.fma(scores, factor, -lse[None, :]))

                    d_out0, d_out1 = load_step(d_out_source, STRIDES[3], start, q_valid, SHAPE, TMA)
                    d_v0, d_v1 = accumulate(d_v0, d_v1, weights, d_out0, d_out1, SHAPE)
                    delta = tl.load(DELTA + per_query, mask=q_valid, other=0.0)
                    d_scores = weights * (dot_heads(v0, v1, d_out0, d_out1, SHAPE) - delta[None, :])
                    d_k0, d_k1 = accumulate(d_k0, d_k1, d_scores, q0, q1, SHAPE)
                    if BIAS is not None:
                        d_biases = add_columns(d_biases, d_scores)

    d_k0, d_k1 = rotate_head(
        d_k0 * scale, d_k1 * scale, ROPE, rope_rows, k_token, k_valid, PAIRS, -1, SHAPE
    )
    store_head(D_K, KEY_HEADS, k_token, k_valid, key_head, d_k0, d_k1, SHAPE)
    store_head(D_V, KEY_HEADS, k_token, k_valid, key_head, d_v0, d_v1, SHAPE)
    if BIAS is not None:
        per_key = per_token(key_head, total_k, k_token, BLOCK_N)
        tl.store(D_BIAS + per_key, tl.sum(d_biases, 1), mask=k_valid)
