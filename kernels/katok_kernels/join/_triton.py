"""join in Triton. A program moves one row of keys and one of values."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from .._launch import launch, packed_heads, power_of_two


@triton.jit
def _move(STREAM, JOINT, present, SPLIT: tl.constexpr):
    if SPLIT:
        tl.store(STREAM, tl.load(JOINT, present), present)
    else:
        tl.store(JOINT, tl.load(STREAM, present), present)


@triton.jit(do_not_specialize=("first_rows", "rows"))
def join_kernel(
    K, V, SECOND_K, SECOND_V, JOINT_K, JOINT_V, ORDER, first_rows, rows,
    STRIDES: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr, SPLIT: tl.constexpr,
):  # fmt: skip
    """With SPLIT, the rows move back from the joint sequence to the streams."""
    place = tl.program_id(0).to(tl.int64)
    row = tl.load(ORDER + place)
    channels = tl.arange(0, BLOCK)
    present = (channels < WIDTH) & (row >= 0) & (row < rows)
    joint = place * WIDTH + channels
    if row < first_rows:
        _move(K + row * STRIDES[0] + channels, JOINT_K + joint, present, SPLIT)
        _move(V + row * STRIDES[1] + channels, JOINT_V + joint, present, SPLIT)
    else:
        row -= first_rows
        _move(SECOND_K + row * STRIDES[2] + channels, JOINT_K + joint, present, SPLIT)
        _move(SECOND_V + row * STRIDES[3] + channels, JOINT_V + joint, present, SPLIT)


def _run(streams: Sequence[Tensor], joint: Sequence[Tensor], order: Tensor, split: bool) -> None:
    rows, heads, head_dim = joint[0].shape
    width = heads * head_dim
    launch(
        join_kernel, rows if width else 0, *streams, *joint, order, streams[0].shape[0], rows,
        STRIDES=tuple(x.stride(0) for x in streams), WIDTH=width, BLOCK=power_of_two(width), SPLIT=split,
    )  # fmt: skip


def join(streams: Sequence[Tensor], joint: Sequence[Tensor], order: Tensor) -> None:
    _run([packed_heads(x) for x in streams], joint, order, split=False)


def split(streams: Sequence[Tensor], joint: Sequence[Tensor], order: Tensor) -> None:
    _run(streams, joint, order, split=True)
