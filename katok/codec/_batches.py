"""Running the model on a stream of passes: in large batches on a GPU, and in lanes side by side on a CPU.

A small pass is hundreds of short ops, after each of which PyTorch's threads wait for the slowest. Whenever the reader
or the writer takes a core, they all wait for it. So each core takes a batch of its own instead.
"""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from ..tokenizer import KATok, Tokens, decode_patches, encode_patches, tokenizer_flops
from ._layout import Layout
from ._passes import Pass, patches_of
from ._threads import in_lanes
from ._transfers import download

Step = Callable[[list[Pass]], list[Pass]]  # works on passes of one shape

# One full pass of the bundled models. Two save a tenth of the time at best, and the allocator then hoards memory.
_CPU_BATCH_BYTES = 48 << 20
_GPU_BATCH_BYTES = 4 << 30
_GPU_MEMORY_SHARE = 1 / 4
_LARGEST_BATCH = 256
_PIXEL_COPIES = 3  # in floats at once: the patches in, the patches out, and the canvas
_ROW_COPIES = 10  # of the model's width at once, beside two of the MLP's
_LARGEST_LANE_FLOPS = (
    50e9  # a larger batch keeps all threads busy by itself, and Ctrl-C would have to wait for it
)
_MOST_LANES = 8  # more would queue for Python's lock


def encoded(model: KATok, budget: int | None, passes: list[Pass]) -> list[Pass]:
    """Gives the passes with their tokens, on the host."""
    config = model.config
    grid = config.grid(passes[0].tile.shape)
    tokens = encode_patches(model, patches_of(passes, config.patch), grid, budget)
    parts, wait = download(tokens.values, tokens.counts, tokens.mask)
    wait()
    clips = Tokens(*parts, model=tokens.model)
    return [one._replace(tokens=own) for one, own in zip(passes, clips, strict=True)]


def decoded(model: KATok, passes: list[Pass]) -> list[Pass]:
    """Gives the passes with their decoded patches, on the device."""
    tokens = Tokens.cat(one.tokens for one in passes if one.tokens is not None)
    patches = decode_patches(model, tokens).float()
    return [one._replace(patches=own) for one, own in zip(passes, patches, strict=True)]


def batch_size(model: KATok, layout: Layout) -> int:
    """Gives the number of passes to take at once, from an estimate of the memory that each needs."""
    config = model.config
    rows = math.prod(config.queries(config.grid(layout.piece)))
    floats = _PIXEL_COPIES * config.channels * math.prod(layout.piece)
    floats += rows * (_ROW_COPIES * config.width + 2 * config.mlp_width)
    room = _CPU_BATCH_BYTES
    if model.device.type == "cuda":
        memory = torch.cuda.get_device_properties(model.device).total_memory
        room = min(_GPU_BATCH_BYTES, int(_GPU_MEMORY_SHARE * memory))
    return max(1, min(_LARGEST_BATCH, room // (floats * torch.float32.itemsize)))


def frames_in_flight(model: KATok, layout: Layout) -> int:
    """Gives how far the reader may run ahead of the model, and the writer behind it: the frames of a batch."""
    return math.ceil(batch_size(model, layout) / layout.tile_count) * layout.piece[0]


@contextlib.contextmanager
def running(
    model: KATok, layout: Layout, passes: Iterable[Pass], step: Step
) -> Iterator[tuple[Iterator[Pass], int]]:
    """Gives the passes after `step`, in their order, and the number of threads that are free to work on them."""
    size = batch_size(model, layout)
    remaining = iter(passes)
    first = list(itertools.islice(remaining, size))
    is_all = not first or (first[-1].clip.is_last and first[-1].ends_window)
    batches = iter(lambda: list(itertools.islice(remaining, size)), [])
    batches = itertools.chain(_once(first), batches)
    del first

    def work(batch: list[Pass]) -> list[Pass]:
        return _by_shape(step, batch)

    threads = torch.get_num_threads()
    if is_all or threads == 1 or not _suits_lanes(model, layout, size):
        yield itertools.chain.from_iterable(map(work, batches)), threads
        return
    threads_each = math.ceil(threads / _MOST_LANES)
    with in_lanes(work, batches, threads // threads_each, threads_each) as results:
        yield itertools.chain.from_iterable(results), 1


def _once(batch: list[Pass]) -> Iterator[list[Pass]]:
    """Yields a batch, unless it is empty, and then holds it no longer."""
    if batch:
        yield batch


def _suits_lanes(model: KATok, layout: Layout, size: int) -> bool:
    # Autocast and PyTorch's modes belong to the caller's thread, and would not reach a lane.
    has_mode = is_in_torch_dispatch_mode() or torch.overrides.has_torch_function((torch.empty(0),))
    if model.device.type != "cpu" or torch.is_autocast_enabled("cpu") or has_mode:
        return False
    grid = model.config.grid(layout.piece)
    return size * tokenizer_flops(model.config, grid, math.prod(grid)) <= _LARGEST_LANE_FLOPS


def _by_shape(step: Step, batch: list[Pass]) -> list[Pass]:
    """Takes the passes of each shape together, and gives all in their first order."""
    places_by_shape = collections.defaultdict(list)
    for place, one in enumerate(batch):
        places_by_shape[one.tile.shape].append(place)
    results = list(batch)
    for places in places_by_shape.values():
        for place, one in zip(places, step([batch[place] for place in places]), strict=True):
            results[place] = one
    return results
