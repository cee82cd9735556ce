"""Loading ahead, in worker processes.

PyTorch's `DataLoader` is not used, since it can neither end a worker that is stuck nor say which
clip stopped one, and it fails in the middle of a run where /dev/shm is small.
"""

import atexit
import collections
import contextlib
import itertools
import math
import os
import queue
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import torch

from .._base import InputError
from ._channel import pinned
from ._worker import Worker

Job = TypeVar("Job")
Result = TypeVar("Result")

JOBS_AHEAD = 2  # for each worker

_TIMEOUT_VARIABLE = "KATOK_WORKER_TIMEOUT"
_TIMEOUT = 300  # seconds; NCCL lets the other ranks wait for 600
_TIMEOUT_AFTER_SIGTERM = 10
_POLL_SECONDS = 0.1


def usable_workers(workers: int) -> int:
    return min(workers, os.cpu_count() or 1)


def prefetched(
    make: Callable[[Job], Result], jobs: Iterable[Job], workers: int, *, pin: bool = False
) -> Generator[Result, None, None]:
    """Gives `make(job)` for each job, in order, computed ahead by worker processes.

    A worker that dies or is stuck raises an `OSError` of one line.
    """
    pin = pin and torch.accelerator.is_available()
    if not workers:
        results = map(make, jobs)
        yield from map(pinned, results) if pin else results
        return

    workers = usable_workers(workers)
    with contextlib.closing(_Pool(pin)) as pool, _noting_sigterm(pool.hurry):
        pool.start(make, workers)
        futures = map(pool.submit, jobs)
        ahead = collections.deque(itertools.islice(futures, JOBS_AHEAD * workers))
        while ahead:
            pool.wait_for(ahead[0])
            ahead.extend(itertools.islice(futures, 1))
            yield ahead.popleft().result()


class _Pool:
    """Workers, each with a thread in the rank that hands it the next job and takes its result."""

    def __init__(self, pin: bool) -> None:
        self._timeout = _timeout()
        self._pin_for = torch.accelerator.current_device_index() if pin else None
        self._owner = os.getpid()
        self._workers: list[Worker] = []
        self._threads: list[threading.Thread] = []
        self._jobs: queue.SimpleQueue[tuple[Any, Future] | None] = queue.SimpleQueue()
        # Workers ignore SIGTERM, so at exit `multiprocessing` would wait for them for ever.
        atexit.register(self.close)

    def start(self, make: Callable[[Any], Any], workers: int) -> None:
        for _ in range(workers):
            self._workers.append(Worker(make))
        for worker in self._workers:
            thread = threading.Thread(target=self._attend, args=(worker,), daemon=True)
            thread.start()
            self._threads.append(thread)

    def submit(self, job: Any) -> Future:
        future: Future = Future()
        self._jobs.put((job, future))
        return future

    def wait_for(self, future: Future) -> None:
        """Counts its own polls and reads no clock, so a job that was suspended does not seem stuck."""
        while not wait([future], _POLL_SECONDS).done:
            for worker in self._workers:
                worker.silence += _POLL_SECONDS
                if worker.is_busy and worker.silence > self._timeout:
                    problem = f"a data worker was stuck for {self._timeout:g} s{worker.activity()}"
                    remedy = f"if the storage is only slow, raise {_TIMEOUT_VARIABLE}"
                    raise TimeoutError(f"{problem}; {remedy}")

    def hurry(self) -> None:
        self._timeout = min(self._timeout, _TIMEOUT_AFTER_SIGTERM)

    def close(self) -> None:
        if os.getpid() != self._owner:  # a later worker has collected its copy as garbage
            return
        atexit.unregister(self.close)
        for worker in self._workers:
            worker.kill()
            self._jobs.put(None)
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join()
        while self._workers:
            self._workers.pop().close()

    def _attend(self, worker: Worker) -> None:
        if self._pin_for is not None:
            torch.accelerator.set_device_index(self._pin_for)
        while entry := self._jobs.get():
            job, future = entry
            try:
                future.set_result(worker.run(job, pin=self._pin_for is not None))
            except Exception as error:
                future.set_exception(error)
            del entry, future  # or this batch would be held until the next job comes


def _timeout() -> float:
    given = os.environ.get(_TIMEOUT_VARIABLE) or _TIMEOUT
    try:
        seconds = float(given)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{_TIMEOUT_VARIABLE} must be a positive number of seconds, not {given!r}")
    return seconds


@contextlib.contextmanager
def _noting_sigterm(note: Callable[[], None]) -> Iterator[None]:
    """Calls `note` before the program's own handler, which may only ask to stop after this step."""
    handler = signal.getsignal(signal.SIGTERM)
    if not callable(handler) or not _is_main_thread():
        yield
        return

    def both(*arguments: Any) -> None:
        note()
        handler(*arguments)

    signal.signal(signal.SIGTERM, both)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is both and _is_main_thread():
            signal.signal(signal.SIGTERM, handler)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
