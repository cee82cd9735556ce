"""Workers send whole tensors, need no shared memory, and cannot hang a run."""

import multiprocessing.connection
import os
import resource
import signal
import socket
import time
from pathlib import Path

import pytest
import torch

from katok import InputError
from katok.data import _channel, _prefetch, prefetched
from katok.data._worker import announce


@pytest.fixture(autouse=True)
def no_worker_is_left():
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before


@pytest.fixture
def stop_requests():
    """Handles SIGTERM as the trainer does."""
    requests = []
    previous = signal.signal(signal.SIGTERM, lambda *_: requests.append(True))
    yield requests
    signal.signal(signal.SIGTERM, previous)


def failing_at_job_two(failure):
    def make(job):
        announce(f"{job}.mp4")
        return failure() if job == 2 else job

    return make


def test_results_come_in_order_and_only_a_few_jobs_are_taken_ahead():
    jobs = iter(range(10**9))
    results = prefetched(lambda job: time.sleep(0.02 * (job % 2 == 0)) or job, jobs, 2)
    assert [next(results) for _ in range(6)] == list(range(6))
    results.close()
    assert next(jobs) <= 6 + 4


def test_tensors_of_any_kind_arrive_whole():
    batch = torch.randn(4, 300, 300)
    sent = {
        "large": batch,
        "strided": batch.permute(2, 0, 1)[::2],
        "bf16": batch[0].bfloat16(),
        "odd": [
            batch[0] > 0,
            batch[:0],
            batch[0, 0, 0],
            batch[:1, 5, 7],
            batch[0, 0].expand(2, -1),
        ],
    }
    (received,) = prefetched(lambda _: sent, [0], 1)
    torch.testing.assert_close(received, sent, rtol=0, atol=0)


def test_a_view_sends_only_its_own_elements():
    view = torch.zeros(32, 1000, dtype=torch.uint8)[3]
    ours, theirs = socket.socketpair()
    with ours, theirs:
        _channel.send(ours, view)
        assert 1000 < len(theirs.recv(1 << 16)) < 1500


def test_many_tensors_take_no_file_descriptors_and_no_shared_memory():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    in_use = max(int(path.name) for path in Path("/dev/fd").iterdir())
    resource.setrlimit(resource.RLIMIT_NOFILE, (in_use + 16, limits[1]))
    try:
        batches = list(prefetched(lambda job: [torch.tensor([job])] * 768, range(3), 2))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [int(sum(batch)) for batch in batches] == [0, 768, 2 * 768]
    assert not any(tensor.is_shared() for batch in batches for tensor in batch)


@pytest.mark.parametrize(
    ("failure", "error", "message"),
    [
        (
            lambda: signal.raise_signal(signal.SIGKILL),
            OSError,
            "signal 9 while it read 2.mp4.*memory",
        ),
        (lambda: os._exit(3), OSError, "status 3 while it read 2.mp4"),
        (lambda: 1 / 0, RuntimeError, "(?s)Traceback.*ZeroDivisionError"),
    ],
)
def test_a_dead_worker_ends_the_run_with_the_cause(failure, error, message):
    results = prefetched(failing_at_job_two(failure), range(9), 2)
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(error, match=message):
        next(results)


@pytest.mark.parametrize("failure", [signal.pause, lambda: signal.raise_signal(signal.SIGSTOP)])
def test_a_stuck_worker_ends_the_run_and_names_its_clip(monkeypatch, failure):
    monkeypatch.setenv("KATOK_WORKER_TIMEOUT", "1")
    with pytest.raises(TimeoutError, match=r"stuck for 1 s while it read 2\.mp4.*WORKER_TIMEOUT"):
        list(prefetched(failing_at_job_two(failure), range(9), 2))


def test_a_long_job_that_keeps_reading_is_not_stuck(monkeypatch):
    monkeypatch.setenv("KATOK_WORKER_TIMEOUT", "1")

    def make(clips):
        return len([time.sleep(0.05) or announce("a.mp4") for _ in range(clips)])

    assert list(prefetched(make, [30], 1)) == [30]


@pytest.mark.parametrize("given", ["soon", "0", "nan"])
def test_a_bad_timeout_is_refused(monkeypatch, given):
    monkeypatch.setenv("KATOK_WORKER_TIMEOUT", given)
    with pytest.raises(InputError, match="KATOK_WORKER_TIMEOUT"):
        list(prefetched(str, [0], 1))


def test_workers_outlive_a_sigterm_so_that_the_step_can_finish(stop_requests):
    handler = signal.getsignal(signal.SIGTERM)
    results = prefetched(lambda job: signal.raise_signal(signal.SIGTERM) or job, range(6), 2)
    assert next(results) == 0
    signal.raise_signal(signal.SIGTERM)
    assert list(results) == [1, 2, 3, 4, 5]
    assert stop_requests == [True]
    assert signal.getsignal(signal.SIGTERM) is handler


def test_after_a_sigterm_a_stuck_worker_is_not_waited_for(stop_requests, monkeypatch):
    monkeypatch.setattr(_prefetch, "_TIMEOUT_AFTER_SIGTERM", 0.2)
    results = prefetched(failing_at_job_two(signal.pause), range(9), 1)
    assert [next(results), next(results)] == [0, 1]
    signal.raise_signal(signal.SIGTERM)
    with pytest.raises(TimeoutError, match=r"stuck for 0\.2 s"):
        next(results)


def test_workers_end_when_their_rank_is_killed():
    reading, writing = os.pipe()  # every worker inherits it, so it closes with the last of them

    def rank():
        results = prefetched(str, range(100), 2)
        next(results)
        signal.raise_signal(signal.SIGKILL)

    process = multiprocessing.get_context("fork").Process(target=rank)
    process.start()
    os.close(writing)
    assert multiprocessing.connection.wait([reading], 30)
    process.join()
    os.close(reading)
    assert process.exitcode == -signal.SIGKILL
