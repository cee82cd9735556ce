"""One rank indexes, for as long as it takes, and the others wait for it."""

import datetime
import multiprocessing
import os
import time

import pytest
import torch
import torch.distributed as dist

from katok import InputError
from katok._base import Ranks, _ranks
from katok.data import _listing, list_clips
from tests.data.support import touch

pytestmark = pytest.mark.usefixtures("indexes")

NODE_RANKS = 2


def on_two_nodes(folder, work, timeout=30):
    """Gives what `work(ranks)` returns on each of four forked ranks, or its `InputError`'s text."""
    context = multiprocessing.get_context("fork")
    size = 2 * NODE_RANKS
    results = context.Queue()

    def main(rank):
        store = dist.FileStore(str(folder / "store"), size)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
        dist.barrier()
        group = dist.new_group(timeout=datetime.timedelta(seconds=timeout))
        ranks = Ranks(torch.device("cpu"), rank, size, group, rank % NODE_RANKS, NODE_RANKS)
        try:
            results.put((rank, work(ranks)))
        except InputError as error:
            results.put((rank, str(error)))
        dist.barrier()

    processes = [context.Process(target=main, args=(rank,), daemon=True) for rank in range(size)]
    for process in processes:
        process.start()
    try:
        return [result for _, result in sorted(results.get(timeout=60) for _ in processes)]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setattr(_ranks, "_HEARTBEAT_SECONDS", 0.1)
    touch(tmp_path, "data/a.mp4", "data/b.mp4")
    return tmp_path / "data"


@pytest.mark.parametrize(
    ("shared", "seconds", "timeout", "builders"),
    [
        (True, 0, 30, [1, 0, 0, 0]),
        (False, 0, 30, [1, 0, 1, 0]),
        pytest.param(True, 5, 3, [1, 0, 0, 0], marks=pytest.mark.slow),
    ],
    ids=["a shared folder", "a folder on each node", "longer than the timeout"],
)
def test_a_set_is_indexed_once_for_each_folder(data, indexes, shared, seconds, timeout, builders):
    def work(ranks):
        builds = []
        build = _listing._index_of
        _listing._index_of = lambda *given: builds.append(time.sleep(seconds)) or build(*given)
        if not shared:
            os.environ["KATOK_INDEX_DIR"] = str(indexes / str(ranks.rank // NODE_RANKS))
        names = [clip.name for clip in list_clips(data, ranks=ranks).clips]
        return len(builds), names

    results = on_two_nodes(data.parent, work, timeout)
    assert results == [(count, ["a.mp4", "b.mp4"]) for count in builders]


def test_bad_input_on_the_first_rank_ends_all_with_its_message(data):
    (data / "list.csv").write_text("gone.mp4\n")
    messages = on_two_nodes(data.parent, lambda ranks: list_clips(data / "list.csv", ranks=ranks))
    assert ["none of its clips exists" in message for message in messages] == [True] * 4


def test_nodes_whose_copies_of_a_set_differ_are_refused(data):
    touch(data.parent, "other/data/a.mp4")

    def work(ranks):
        os.chdir(data.parent / "other" if ranks.rank >= NODE_RANKS else data.parent)
        return list_clips("data", ranks=ranks).count

    expected = "data holds other clips on rank 2 than on rank 0"
    assert on_two_nodes(data.parent, work) == [expected] * 4
