"""How the Triton attention kernels find, load, multiply and store their tiles.

A head is two tiles of W0 and W1 channels (48 is 32 + 16, 72 is 64 + 16), so that no width is padded to the next power
of two. SHAPE is (head width, W0, W1), with W1 = 0 where one tile covers the head.
"""

# Triton reads a kernel's annotations as its own types, so only compile-time constants carry one.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl
from triton.language.target_info import is_hip

from .._launch import rotate

LOG2E = tl.constexpr(1.4426950408889634)


@triton.jit
def find_head(X, STRIDE: tl.constexpr, gaps, sequence, token, head):
    """The address of a token's head.

    `gaps` holds the bytes that each sequence adds to its tokens' addresses, and those from one head to the next. They
    are bytes since Triton notes which integers are multiples of 16, and that is what a wide load needs.
    """
    ITEM_BYTES: tl.constexpr = X.dtype.element_ty.primitive_bitwidth // 8
    from_sequence = sequence.to(tl.int64) * (gaps[0] // ITEM_BYTES)
    return X + token * STRIDE + from_sequence + head.to(tl.int64) * (gaps[1] // ITEM_BYTES)


@triton.jit
def _tile(
    corner,
    STRIDE: tl.constexpr,
    valid,
    HEAD_DIM: tl.constexpr,
    FIRST: tl.constexpr,
    W: tl.constexpr,
):
    """Pointers (rows, W) to a head's channels from FIRST on, and which of them exist.

    Only one scalar address changes from block to block, and the offsets from it are int32 wherever they fit.
    """
    ROWS: tl.constexpr = valid.shape[0]
    rows = tl.arange(0, ROWS).to(tl.int32 if ROWS * STRIDE < 2**30 else tl.int64)[:, None]
    channels = FIRST + tl.arange(0, W)[None, :]
    mask = valid[:, None]
    if FIRST + W > HEAD_DIM:
        mask = mask & (channels < HEAD_DIM)
    return corner + (rows * STRIDE + channels), mask


@triton.jit
def load_head(corner, STRIDE: tl.constexpr, valid, SHAPE: tl.constexpr):
    """A head's two tiles, in the rows from `corner` on. With one tile, the second is a copy that nothing uses."""
    pointers, mask = _tile(corner, STRIDE, valid, SHAPE[0], 0, SHAPE[1])
    x0 = tl.load(pointers, mask=mask, other=0.0)  # (rows, W0)
    x1 = x0
    if SHAPE[2] > 0:
        pointers1, mask1 = _tile(corner, STRIDE, valid, SHAPE[0], SHAPE[1], SHAPE[2])
        x1 = tl.load(pointers1, mask=mask1, other=0.0)  # (rows, W1)
    return x0, x1


@triton.jit
def open_head(
    corner, STRIDE: tl.constexpr, length, STEP: tl.constexpr, SHAPE: tl.constexpr, TMA: tl.constexpr
):
    """What `load_step` reads one sequence's head from: a TMA descriptor for each tile, or just the address."""
    if TMA:
        rows = tl.maximum(length, 1)  # a descriptor cannot be empty
        source0 = tl.make_tensor_descriptor(corner, [rows, SHAPE[0]], [STRIDE, 1], [STEP, SHAPE[1]])
        source1 = source0
        if SHAPE[2] > 0:
            source1 = tl.make_tensor_descriptor(
                corner, [rows, SHAPE[0]], [STRIDE, 1], [STEP, SHAPE[2]]
            )
        source = (source0, source1)
    else:
        source = corner
    return source


@triton.jit
def load_step(source, STRIDE: tl.constexpr, start, valid, SHAPE: tl.constexpr, TMA: tl.constexpr):
    """As `load_head`, from row `start` of an opened head. TMA gives zeros past the end by itself."""
    if TMA:
        x0 = source[0].load([start, 0])
        x1 = x0
        if SHAPE[2] > 0:
            x1 = source[1].load([start, SHAPE[1]])
    else:
        row = tl.cast(start, tl.uint32).to(tl.int64)  # unsigned, or the loop would count in 64 bits
        x0, x1 = load_head(source + row * STRIDE, STRIDE, valid, SHAPE)
    return x0, x1


@triton.jit
def load_bias(BIAS, token, valid):
    """That of the keys from `token` on, or zeros. A key past the end gets -inf."""
    if BIAS is not None:
        bias = tl.load(BIAS + token + tl.arange(0, valid.shape[0]), mask=valid, other=float("-inf"))
    else:
        bias = tl.zeros(valid.shape, tl.float32)
    return bias


@triton.jit
def rotate_head(
    x0,
    x1,
    ROPE,
    rope_rows,
    token,
    valid,
    PAIRS: tl.constexpr,
    SIGN: tl.constexpr,
    SHAPE: tl.constexpr,
):
    """Both tiles, turned if there is a table. SIGN -1 turns them back."""
    if ROPE is not None:
        tokens = token + tl.arange(0, x0.shape[0])
        x0 = rotate(x0, ROPE, rope_rows, tokens, valid, 0, PAIRS, SIGN).to(x0.dtype)
        if SHAPE[2] > 0:
            x1 = rotate(x1, ROPE, rope_rows, tokens, valid, SHAPE[1], PAIRS, SIGN).to(x1.dtype)
    return x0, x1


@triton.jit
def store_head(X, HEADS: tl.constexpr, token, valid, head, x0, x1, SHAPE: tl.constexpr):
    """To a contiguous tensor."""
    corner = X + (token * HEADS + head) * SHAPE[0]
    pointers, mask = _tile(corner, HEADS * SHAPE[0], valid, SHAPE[0], 0, SHAPE[1])
    tl.store(pointers, x0.to(X.dtype.element_ty), mask=mask)
    if SHAPE[2] > 0:
        pointers1, mask1 = _tile(corner, HEADS * SHAPE[0], valid, SHAPE[0], SHAPE[1], SHAPE[2])
        tl.store(pointers1, x1.to(X.dtype.element_ty), mask=mask1)


@triton.jit
def per_token(head, total, token, ROWS: tl.constexpr):
    """The places of a head's tokens from `token` on, in a tensor (heads, total)."""
    return head.to(tl.int64) * total + token + tl.arange(0, ROWS)


@triton.jit
def zero_head(ROWS: tl.constexpr, SHAPE: tl.constexpr):
    W1: tl.constexpr = SHAPE[2] if SHAPE[2] > 0 else 1
    return tl.zeros((ROWS, SHAPE[1]), tl.float32), tl.zeros((ROWS, W1), tl.float32)


@triton.jit
def _dot(a, b, total):
    """total + a b. Three TF32 products keep float32's accuracy on NVIDIA's tensor cores; AMD's take float32 whole."""
    if a.dtype == tl.float32 and not is_hip():
        total = tl.dot(a, b, total, input_precision="tf32x3")
    else:
        total = tl.dot(a, b, total)
    return total


@triton.jit
def dot_heads(a0, a1, b0, b1, SHAPE: tl.constexpr):
    """a b^T over both tiles."""
    product = _dot(a0, tl.trans(b0), tl.zeros((a0.shape[0], b0.shape[0]), tl.float32))
    if SHAPE[2] > 0:
        product = _dot(a1, tl.trans(b1), product)
    return product


@triton.jit
def accumulate(sum0, sum1, weights, x0, x1, SHAPE: tl.constexpr):
    """sum + weights x, over both tiles."""
    weights = weights.to(x0.dtype)
    sum0 = _dot(weights, x0, sum0)
    if SHAPE[2] > 0:
        sum1 = _dot(weights, x1, sum1)
    return sum0, sum1


@triton.jit
def add_columns(sums, x):
    """Adds x (rows, n * W) to sums (rows, W), W columns at a time from the left, so that n does not change the bits."""
    if x.shape[1] == sums.shape[1]:
        sums += x
    else:
        halves = tl.permute(tl.reshape(x, (x.shape[0], 2, x.shape[1] // 2)), (0, 2, 1))
        first, second = tl.split(halves)
        sums = add_columns(add_columns(sums, first), second)
    return sums
