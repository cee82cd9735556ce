"""Flash attention in Triton, on packed sequences.

A head is two tiles of W0 and W1 channels (48 is 32 + 16, 72 is 64 + 16), so that no width is padded to the next
power of two. Scores are in base 2. The backward pass is two kernels, each the only writer of its rows: no atomics.
"""

import triton
import triton.language as tl

from .._launch import rotate, span

_LOG2E = tl.constexpr(1.4426950408889634)
_LENGTHS = ("total_q", "total_k", "longest", "rope_q_rows", "rope_k_rows")


@triton.jit
def _place(longest, HEADS: tl.constexpr, BLOCK: tl.constexpr):
    """This program's sequence, head and first row. Neighbouring programs share a head's keys in L2."""
    blocks = tl.cdiv(longest, BLOCK)
    pair = tl.program_id(0) // blocks
    return pair // HEADS, pair % HEADS, tl.program_id(0) % blocks * BLOCK


@triton.jit
def _tile(X, STRIDE: tl.constexpr, tokens, valid, head, HEAD_DIM: tl.constexpr, FIRST: tl.constexpr, W: tl.constexpr):
    """Pointers to W channels of a head of these tokens, and which of them exist."""
    channels = FIRST + tl.arange(0, W)[None, :]
    return X + tokens[:, None] * STRIDE + head * HEAD_DIM + channels, valid[:, None] & (channels < HEAD_DIM)


@triton.jit
def _load(X, STRIDE: tl.constexpr, ROPE, rope_rows, tokens, valid, head, SHAPE: tl.constexpr):
    """A head's two tiles, rotated if there is a table. With one tile, the second is a copy that nothing uses."""
    HEAD_DIM: tl.constexpr = SHAPE[0]
    at, mask = _tile(X, STRIDE, tokens, valid, head, HEAD_DIM, 0, SHAPE[1])
    x0 = tl.load(at, mask=mask, other=0.0)
    if ROPE is not None:
        x0 = rotate(x0, ROPE, rope_rows, tokens, valid, 0, HEAD_DIM // 6 * 3, 1).to(x0.dtype)
    x1 = x0
    if SHAPE[2] > 0:
        at1, mask1 = _tile(X, STRIDE, tokens, valid, head, HEAD_DIM, SHAPE[1], SHAPE[2])
        x1 = tl.load(at1, mask=mask1, other=0.0)
        if ROPE is not None:
            x1 = rotate(x1, ROPE, rope_rows, tokens, valid, SHAPE[1], HEAD_DIM // 6 * 3, 1).to(x1.dtype)
    return x0, x1


@triton.jit
def _store(X, HEADS: tl.constexpr, ROPE, rope_rows, tokens, valid, head, x0, x1, SHAPE: tl.constexpr):
    """To a contiguous tensor, turned back if there is a table."""
    HEAD_DIM: tl.constexpr = SHAPE[0]
    if ROPE is not None:
        x0 = rotate(x0, ROPE, rope_rows, tokens, valid, 0, HEAD_DIM // 6 * 3, -1)
    at, mask = _tile(X, HEADS * HEAD_DIM, tokens, valid, head, HEAD_DIM, 0, SHAPE[1])
    tl.store(at, x0.to(X.dtype.element_ty), mask=mask)
    if SHAPE[2] > 0:
        if ROPE is not None:
            x1 = rotate(x1, ROPE, rope_rows, tokens, valid, SHAPE[1], HEAD_DIM // 6 * 3, -1)
        at1, mask1 = _tile(X, HEADS * HEAD_DIM, tokens, valid, head, HEAD_DIM, SHAPE[1], SHAPE[2])
        tl.store(at1, x1.to(X.dtype.element_ty), mask=mask1)


@triton.jit
def _scores(a0, a1, b0, b1, SHAPE: tl.constexpr):
    """a b^T over both tiles. Three TF32 products keep float32's accuracy on the tensor cores."""
    product = tl.dot(a0, tl.trans(b0), input_precision="tf32x3")
    if SHAPE[2] > 0:
        product = tl.dot(a1, tl.trans(b1), product, input_precision="tf32x3")
    return product


@triton.jit
def _zeros(ROWS: tl.constexpr, SHAPE: tl.constexpr):
    return tl.zeros((ROWS, SHAPE[1]), tl.float32), tl.zeros((ROWS, SHAPE[2] if SHAPE[2] > 0 else 1), tl.float32)


@triton.jit
def _accumulate(sum0, sum1, weights, x0, x1, SHAPE: tl.constexpr):
    weights = weights.to(x0.dtype)
    sum0 = tl.dot(weights, x0, sum0, input_precision="tf32x3")
    if SHAPE[2] > 0:
        sum1 = tl.dot(weights, x1, sum1, input_precision="tf32x3")
    return sum0, sum1


@triton.jit
def _key_bias(BIAS, keys, valid):
    """In base 2. A key past the end gets -inf, which is all the masking that the scores need."""
    if BIAS is not None:
        bias = tl.load(BIAS + keys, mask=valid, other=float("-inf")) * _LOG2E
    else:
        bias = tl.where(valid, 0.0, float("-inf"))
    return bias


@triton.jit(do_not_specialize=_LENGTHS)
def attention_forward(
    Q, K, V, BIAS, ROPE_Q, ROPE_K, CU_Q, CU_K, total_q, total_k, rope_q_rows, rope_k_rows, scale, longest, OUT, LSE,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, SHAPE: tl.constexpr,
    OWN: tl.constexpr, STEP: tl.constexpr,
):  # fmt: skip
    """A program owns OWN queries, and takes the keys STEP at a time."""
    sequence, head, row = _place(longest, HEADS, OWN)
    first_query, queries = span(CU_Q, sequence, total_q)
    first_key, keys = span(CU_K, sequence, total_k)
    if row >= queries:
        return
    rows = row + tl.arange(0, OWN)
    own, owned = first_query + rows, rows < queries
    q0, q1 = _load(Q, STRIDES[0], ROPE_Q, rope_q_rows, own, owned, head, SHAPE)
    out0, out1 = _zeros(OWN, SHAPE)
    peak = tl.full((OWN,), -3.0e38, tl.float32)  # finite, so that a block of removed keys gives no NaN
    total = tl.zeros((OWN,), tl.float32)
    for start in range(0, keys, STEP):
        columns = start + tl.arange(0, STEP)
        seen, valid = first_key + columns, columns < keys
        k0, k1 = _load(K, STRIDES[1], ROPE_K, rope_k_rows, seen, valid, head, SHAPE)
        scores = _scores(q0, q1, k0, k1, SHAPE) * (scale * _LOG2E) + _key_bias(BIAS, seen, valid)[None, :]
        highest = tl.maximum(peak, tl.max(scores, 1))
        weights, decay = tl.exp2(scores - highest[:, None]), tl.exp2(peak - highest)
        peak, total = highest, total * decay + tl.sum(weights, 1)
        v0, v1 = _load(V, STRIDES[2], None, 1, seen, valid, head, SHAPE)
        out0, out1 = _accumulate(out0 * decay[:, None], out1 * decay[:, None], weights, v0, v1, SHAPE)
    keyless = total == 0
    total = tl.where(keyless, 1.0, total)
    _store(OUT, HEADS, None, 1, own, owned, head, out0 / total[:, None], out1 / total[:, None], SHAPE)
    tl.store(LSE + head.to(tl.int64) * total_q + own, tl.where(keyless, 0.0, peak + tl.log2(total)), mask=owned)


@triton.jit(do_not_specialize=_LENGTHS)
def attention_backward_queries(
    Q, K, V, BIAS, ROPE_Q, ROPE_K, CU_Q, CU_K, total_q, total_k, rope_q_rows, rope_k_rows, scale, longest,
    D_OUT, LSE, DELTA, OUT, D_Q,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, SHAPE: tl.constexpr,
    OWN: tl.constexpr, STEP: tl.constexpr,
):  # fmt: skip
    """dQ. It also leaves DELTA, each query's dOut . out, for the kernel below."""
    sequence, head, row = _place(longest, HEADS, OWN)
    first_query, queries = span(CU_Q, sequence, total_q)
    first_key, keys = span(CU_K, sequence, total_k)
    if row >= queries:
        return
    rows = row + tl.arange(0, OWN)
    own, owned = first_query + rows, rows < queries
    g0, g1 = _load(D_OUT, HEADS * HEAD_DIM, None, 1, own, owned, head, SHAPE)
    out0, out1 = _load(OUT, HEADS * HEAD_DIM, None, 1, own, owned, head, SHAPE)
    delta = tl.sum(g0.to(tl.float32) * out0.to(tl.float32), 1)
    if SHAPE[2] > 0:
        delta += tl.sum(g1.to(tl.float32) * out1.to(tl.float32), 1)
    per_query = head.to(tl.int64) * total_q + own
    tl.store(DELTA + per_query, delta, mask=owned)
    lse = tl.load(LSE + per_query, mask=owned, other=float("inf"))
    q0, q1 = _load(Q, STRIDES[0], ROPE_Q, rope_q_rows, own, owned, head, SHAPE)
    d_q0, d_q1 = _zeros(OWN, SHAPE)
    for start in range(0, keys, STEP):
        columns = start + tl.arange(0, STEP)
        seen, valid = first_key + columns, columns < keys
        k0, k1 = _load(K, STRIDES[1], ROPE_K, rope_k_rows, seen, valid, head, SHAPE)
        v0, v1 = _load(V, STRIDES[2], None, 1, seen, valid, head, SHAPE)
        scores = _scores(q0, q1, k0, k1, SHAPE) * (scale * _LOG2E) + _key_bias(BIAS, seen, valid)[None, :]
        d_scores = tl.exp2(scores - lse[:, None]) * (_scores(g0, g1, v0, v1, SHAPE) - delta[:, None])
        d_q0, d_q1 = _accumulate(d_q0, d_q1, d_scores, k0, k1, SHAPE)
    _store(D_Q, HEADS, ROPE_Q, rope_q_rows, own, owned, head, d_q0 * scale, d_q1 * scale, SHAPE)


@triton.jit(do_not_specialize=_LENGTHS)
def attention_backward_keys(
    Q, K, V, BIAS, ROPE_Q, ROPE_K, CU_Q, CU_K, total_q, total_k, rope_q_rows, rope_k_rows, scale, longest,
    D_OUT, LSE, DELTA, D_K, D_V, D_BIAS,
    STRIDES: tl.constexpr, HEADS: tl.constexpr, HEAD_DIM: tl.constexpr, SHAPE: tl.constexpr,
    OWN: tl.constexpr, STEP: tl.constexpr,
):  # fmt: skip
    """dK, dV and one head's bias gradient. Scores are transposed here, so that gradient is a sum along each row."""
    sequence, head, row = _place(longest, HEADS, OWN)
    first_query, queries = span(CU_Q, sequence, total_q)
    first_key, keys = span(CU_K, sequence, total_k)
    if row >= keys:
        return
    rows = row + tl.arange(0, OWN)
    own, owned = first_key + rows, rows < keys
    k0, k1 = _load(K, STRIDES[1], ROPE_K, rope_k_rows, own, owned, head, SHAPE)
    v0, v1 = _load(V, STRIDES[2], None, 1, own, owned, head, SHAPE)
    bias = _key_bias(BIAS, own, owned)
    d_k0, d_k1 = _zeros(OWN, SHAPE)
    d_v0, d_v1 = _zeros(OWN, SHAPE)
    d_bias = tl.zeros((OWN,), tl.float32)
    for start in range(0, queries, STEP):
        columns = start + tl.arange(0, STEP)
        seen, valid = first_query + columns, columns < queries
        per_query = head.to(tl.int64) * total_q + seen
        lse = tl.load(LSE + per_query, mask=valid, other=float("inf"))
        q0, q1 = _load(Q, STRIDES[0], ROPE_Q, rope_q_rows, seen, valid, head, SHAPE)
        weights = tl.exp2(_scores(k0, k1, q0, q1, SHAPE) * (scale * _LOG2E) + bias[:, None] - lse[None, :])
        g0, g1 = _load(D_OUT, HEADS * HEAD_DIM, None, 1, seen, valid, head, SHAPE)
        d_v0, d_v1 = _accumulate(d_v0, d_v1, weights, g0, g1, SHAPE)
        delta = tl.load(DELTA + per_query, mask=valid, other=0.0)
        d_scores = weights * (_scores(v0, v1, g0, g1, SHAPE) - delta[None, :])
        d_k0, d_k1 = _accumulate(d_k0, d_k1, d_scores, q0, q1, SHAPE)
        if BIAS is not None:
            d_bias += tl.sum(d_scores, 1)
    _store(D_K, HEADS, ROPE_K, rope_k_rows, own, owned, head, d_k0 * scale, d_k1 * scale, SHAPE)
    _store(D_V, HEADS, None, 1, own, owned, head, d_v0, d_v1, SHAPE)
    if BIAS is not None:
        tl.store(D_BIAS + head.to(tl.int64) * total_k + own, d_bias, mask=owned)
