"""Mends Triton's interpreter for the tests.

It keeps bfloat16 as 16-bit integers and computes on those, and it truncates where a GPU rounds to the nearest. Here
each operation widens to float32 and rounds its result, as a GPU does.
"""

import dataclasses

import numpy as np
import torch
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.interpreter import InterpreterBuilder, ReduceOps, ScanOps, TensorHandle

from katok_kernels import _backends

_TILE_DEPTH = 16


def _is_bfloat16(x):
    return isinstance(x, TensorHandle) and x.dtype.scalar == tl.bfloat16


def _widened(x):
    if not _is_bfloat16(x):
        return x
    return TensorHandle((x.data.astype(np.uint32) << 16).view(np.float32), tl.float32)


def _rounded(values):
    narrow = torch.from_numpy(np.array(values, dtype=np.float32)).bfloat16()
    return TensorHandle(narrow.view(torch.uint16).numpy(), tl.bfloat16)


def _in_float32(operation):
    def mended(builder, *operands):
        if not any(map(_is_bfloat16, operands)):
            return operation(builder, *operands)
        result = operation(builder, *map(_widened, operands))
        return result if result.data.dtype == bool else _rounded(result.data)

    return mended


def _refusing_bfloat16(operation):
    """A sum in bfloat16 depends on the GPU's order of adding, so there is no right answer to give."""

    def mended(self, x):
        if not _is_bfloat16(x.handle):
            return operation(self, x)
        raise NotImplementedError("sum bfloat16 values in float32")

    return mended


def _compute_bfloat16(patch):
    cast = InterpreterBuilder.cast_impl

    def mended_cast(builder, x, dtype):
        if dtype.scalar == tl.bfloat16:
            return _rounded(_widened(x).data)
        return cast(builder, _widened(x), dtype)

    patch.setattr(InterpreterBuilder, "cast_impl", mended_cast)
    patch.setattr(InterpreterBuilder, "get_bf16", lambda _, x: _rounded([x]), raising=False)
    for name in ("unary_op", "binary_op", "create_fma"):
        patch.setattr(InterpreterBuilder, name, _in_float32(getattr(InterpreterBuilder, name)))
    patch.setattr(ReduceOps, "sum", _refusing_bfloat16(ReduceOps.sum))
    patch.setattr(ScanOps, "cumsum", _refusing_bfloat16(ScanOps.cumsum))


def _round_as_a_gpu_does(patch):
    """A multiply-add rounds once, and a product adds up one tensor-core tile at a time, whatever the block's size."""
    plain_dot = InterpreterBuilder.create_dot

    def fma(builder, x, y, z):
        exact = x.data.astype(np.float64) * y.data + z.data
        return TensorHandle(exact.astype(z.data.dtype), z.dtype.scalar)

    def dot(builder, a, b, total, *options):
        if a.dtype.scalar not in (tl.float16, tl.bfloat16):
            return plain_dot(builder, a, b, total, *options)
        left, right = (_widened(x).data.astype(np.float64) for x in (a, b))
        sums = total.data
        for start in range(0, left.shape[-1], _TILE_DEPTH):
            depth = slice(start, start + _TILE_DEPTH)
            sums = (sums + left[..., depth] @ right[..., depth, :]).astype(total.data.dtype)
        return TensorHandle(sums, total.dtype.scalar)

    patch.setattr(InterpreterBuilder, "create_fma", fma)
    patch.setattr(InterpreterBuilder, "create_dot", dot)


def _accept_bfloat16(patch):
    mismatch = _backends._mismatch

    def as_float16(name, device, dtype):
        interpreted = name == "triton" and dtype == torch.bfloat16
        return mismatch(name, device, torch.float16 if interpreted else dtype)

    patch.setattr(_backends, "_mismatch", as_float16)


def _skip_idle_work(patch):
    """Most of the interpreter's time goes on work with no effect.

    It patches `triton.language` again at each call of a helper, and it looks for overflows that it never reports.
    """
    patch_language = interpreter._patch_lang
    run = interpreter.GridExecutor.__call__
    prepared = set()

    def once(function):
        if function.__module__ in prepared:
            return None
        prepared.add(function.__module__)
        return patch_language(function)

    def run_afresh(*arguments, **constants):
        prepared.clear()  # each launch undoes the patches
        return run(*arguments, **constants)

    patch.setattr(interpreter, "_patch_lang", once)
    patch.setattr(interpreter.GridExecutor, "__call__", run_afresh)
    builder = interpreter.interpreter_builder
    patch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))


def mend(patch):
    """Until `patch`, a MonkeyPatch, is undone, the Triton back end takes bfloat16 under the interpreter."""
    _round_as_a_gpu_does(patch)
    _compute_bfloat16(patch)
    _accept_bfloat16(patch)
    _skip_idle_work(patch)
