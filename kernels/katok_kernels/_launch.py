"""What the Triton launchers share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.runtime import JITFunction, driver

from . import _tuning
from ._tuning import Configs, Offer

Grid = int | Callable[[dict[str, Any]], int]  # programs, or how many for a configuration


class Launch(NamedTuple):
    kernel: Any
    arguments: tuple
    constants: dict[str, Any]
    offer: Offer | None


_recorded: list[list[Launch]] = []


@contextlib.contextmanager
def recording() -> Iterator[list[Launch]]:
    """Collects launches in place of running them, so that they can be compiled with no GPU."""
    _recorded.append([])
    try:
        yield _recorded[-1]
    finally:
        _recorded.pop()


class _Compiled(NamedTuple):
    """A kernel as Triton compiled and tuned it for one kind of arguments."""

    binary: Any
    settings: dict[str, Any]  # the constants, with those that the autotuner chose
    configs: Configs  # kept alive, since the key holds their identity


_KNOBS = triton.knobs.runtime
_compiled: dict[tuple, _Compiled] = {}


def launch(
    kernel: Any, grid: Grid, *arguments: Any, offer: Offer | None = None, **constants: Any
) -> None:
    """Runs on the device and current stream of the first argument.

    Triton's own launch spends most of its time in finding the binary. This one asks Triton only how it would
    specialise the arguments, and calls the binary that it used for them before.
    """
    if _recorded:
        _recorded[-1].append(Launch(kernel, arguments, constants, offer))
        return
    if not grid:
        return
    if type(kernel) is not JITFunction:  # the interpreter's
        defaults = () if offer is None else offer(_tuning.HOPPER)[:1]
        _launch_by_triton(kernel, grid, arguments, constants, defaults)
        return

    active = driver.active
    device = active.get_current_device()
    if arguments[0].is_cuda and arguments[0].get_device() != device:
        with torch.cuda.device(arguments[0].device):
            launch(kernel, grid, *arguments, offer=offer, **constants)
        return

    bind = kernel.device_caches[device][-1]
    if offer is None:
        configs: Configs = ()
        values, kinds, options = bind(*arguments, **constants)
        key = (kernel.fn, device, *kinds, *options.items())
    else:
        configs = _tuning.offered(offer, device)
        values, kinds, options = bind(*arguments, **constants, **configs[0].kwargs)
        key = (kernel.fn, device, *kinds, *options.items(), *map(id, configs))

    known = _compiled.get(key)
    if known is None or _profiling():
        _compiled[key] = _launch_by_triton(kernel, grid, arguments, constants, configs)
        return
    binary = known.binary
    programs = grid(known.settings) if callable(grid) else grid
    stream = active.get_current_stream(device)
    # The binary holds the constants, so it does not matter that `values` has the default configuration's.
    binary.run(
        programs, 1, 1, stream, binary.function, binary.packed_metadata, None, None, None, *values.values()
    )  # fmt: skip


def _profiling() -> bool:
    """Whether a profiler such as Proton wants to hear of each launch."""
    hooks = _KNOBS.launch_enter_hook
    return bool(getattr(hooks, "calls", hooks))


def _launch_by_triton(
    kernel: Any, grid: Grid, arguments: tuple, constants: dict[str, Any], configs: Configs
) -> _Compiled:
    """Launches in the ordinary way, which compiles and tunes where it has to."""
    shape = (lambda settings: (grid(settings),)) if callable(grid) else (grid,)
    if len(configs) > 1:
        tuner = _tuning.autotuned(kernel, configs)
        binary = tuner[shape](*arguments, **constants)
        return _Compiled(binary, constants | tuner.best_config.kwargs, configs)
    settings = constants | configs[0].all_kwargs() if configs else constants
    return _Compiled(kernel[shape](*arguments, **settings), settings, configs)


def blocks_of(size: int, block: int) -> int:
    """`triton.cdiv`, without the microseconds that its wrapper takes."""
    return (size + block - 1) // block


def power_of_two(size: int) -> int:
    """The least power of two that holds `size`."""
    return 1 << max(0, size - 1).bit_length()


def packed_heads(x: Tensor) -> Tensor:
    """(T, H, D) with each token's heads end to end. Its token stride, a constant of a model, is compiled in."""
    tokens, heads, head_dim = x.shape
    _, head_stride, channel_stride = x.stride()
    dense_rows = channel_stride == 1 and (heads == 1 or head_stride == head_dim)
    return x if dense_rows and tokens > 1 else x.clone(memory_format=torch.contiguous_format)


@triton.jit
def span(CU, sequence, total):
    """A sequence's first row, as int64, and its length. Wrong offsets cannot reach outside the tensor."""
    first = tl.minimum(tl.maximum(tl.load(CU + sequence), 0), total)
    end = tl.minimum(tl.maximum(tl.load(CU + sequence + 1), first), total)
    return first.to(tl.int64), (end - first).to(tl.int32)


@triton.jit
def table_row(TABLE, table_rows, tokens, PAIRS: tl.constexpr):
    """Pointers (N, 1) to these tokens' (cos, sin) pairs. A token's number fits 32 bits, where division is cheaper."""
    rows = tokens.to(tl.uint32) % tl.cast(table_rows, tl.uint32)
    return TABLE + rows.to(tl.int64)[:, None] * (2 * PAIRS)


@triton.jit
def rotate(
    x,
    TABLE,
    table_rows,
    tokens,
    valid,
    FIRST: tl.constexpr,
    PAIRS: tl.constexpr,
    SIGN: tl.constexpr,
):
    """Turns channels FIRST onwards of these tokens, x (N, W), in float32. SIGN -1 turns them back."""
    N: tl.constexpr = x.shape[0]
    W: tl.constexpr = x.shape[1]
    channels = FIRST + tl.arange(0, W)[None, :]
    turns = valid[:, None] & (channels < 2 * PAIRS)
    angles = tl.load(
        table_row(TABLE, table_rows, tokens, PAIRS) + channels, mask=turns, other=0.0
    )  # (N, W)
    cos, sin = tl.split(tl.reshape(angles, (N, W // 2, 2)))
    cos = tl.where(FIRST // 2 + tl.arange(0, W // 2)[None, :] < PAIRS, cos, 1.0)
    u, v = tl.split(tl.reshape(x.to(tl.float32), (N, W // 2, 2)))
    return tl.reshape(tl.join(u * cos - v * (SIGN * sin), u * (SIGN * sin) + v * cos), (N, W))
