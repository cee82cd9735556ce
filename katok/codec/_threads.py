"""The threads of the pipeline: one reads ahead, some run the model, and one writes behind.

Each holds a bounded number of items, and hands its errors to the caller's thread. Leaving a block early drops the work
that has not begun, and waits for the rest, so that no thread outlives the files that it uses.
"""

import collections
import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_END: Any = object()
_setting_threads = threading.Lock()


@contextlib.contextmanager
def _pool(name: str, workers: int, torch_threads: int) -> Iterator[ThreadPoolExecutor]:
    """Gives threads in each of which PyTorch uses this many of its own."""
    pool = ThreadPoolExecutor(workers, thread_name_prefix=f"katok-{name}")
    try:
        _set_torch_threads(pool, workers, torch_threads)
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _set_torch_threads(pool: ThreadPoolExecutor, workers: int, count: int) -> None:
    """The setting is each thread's own, but also becomes the default of threads to come, so that is put back."""
    everyone = threading.Barrier(workers)

    def set_own() -> None:
        torch.get_num_threads()  # a thread takes the default at its first use, which must not come later
        torch.set_num_threads(count)
        everyone.wait()  # so that no worker takes two of these tasks

    with _setting_threads:
        default = torch.get_num_threads()
        try:
            for future in [pool.submit(set_own) for _ in range(workers)]:
                future.result()
        except BaseException:
            everyone.abort()
            pool.shutdown(cancel_futures=True)
            raise
        finally:
            torch.set_num_threads(default)


def _in_order(
    pool: ThreadPoolExecutor, work: Callable[[Item], Result], items: Iterable[Item], depth: int
) -> Iterator[Result]:
    """Maps `work` over the items, with at most `depth` of them begun and not yet taken."""
    pending: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        pending.append(pool.submit(work, item))
        if len(pending) >= depth:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@contextlib.contextmanager
def read_ahead(items: Iterable[Item], depth: int) -> Iterator[Iterator[Item]]:
    """Gives the same items, of which a thread keeps up to `depth` ready."""
    source = iter(items)
    # To reach the first may take a long search, which only the caller's thread can interrupt.
    first = list(itertools.islice(source, 1))
    with _pool("reader", 1, torch.get_num_threads()) as pool:
        rest = _in_order(pool, lambda _: next(source, _END), itertools.count(), depth)
        yield itertools.chain(first, itertools.takewhile(lambda item: item is not _END, rest))


@contextlib.contextmanager
def in_lanes(
    work: Callable[[Item], Result], items: Iterable[Item], lanes: int, torch_threads: int
) -> Iterator[Iterator[Result]]:
    """Gives the results of `work` in the items' order, while it runs on several of them at once."""
    inference = torch.is_inference_mode_enabled()

    def as_the_caller(item: Item) -> Result:
        with torch.inference_mode(inference):
            return work(item)

    with _pool("lane", lanes, torch_threads) as pool:
        yield _in_order(pool, as_the_caller, items, lanes + 1)


@contextlib.contextmanager
def write_behind(depth: int) -> Iterator[Callable[..., None]]:
    """Gives `later(function, *arguments)`, whose calls a thread makes in turn. The block ends when all are made."""
    pending: collections.deque[Future[None]] = collections.deque()
    failed = threading.Event()

    def unless_failed(function: Callable[..., None], *arguments: Any) -> None:
        try:
            if not failed.is_set():
                function(*arguments)
        except BaseException:
            failed.set()
            raise

    def later(function: Callable[..., None], *arguments: Any) -> None:
        while pending and (len(pending) >= depth or pending[0].done()):
            pending.popleft().result()
        pending.append(pool.submit(unless_failed, function, *arguments))

    with _pool("writer", 1, 1) as pool:
        yield later
        while pending:
            pending.popleft().result()
