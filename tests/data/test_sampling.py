import os

import pytest
import torch

from katok import InputError
from katok._base import Ranks, random_for
from katok.data import ClipSampler, DataConfig, _memory, _sampling, item_of
from katok.data._listing import list_clips
from katok.data._prefetch import prefetched
from tests.data.support import touch
from tests.support import write_clip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    for name, frames in (("a", 20), ("b", 30), ("short", 3)):
        write_clip(folder / f"{name}.mp4", frames)
    (folder / "corrupt.mp4").write_bytes(b"not a video")
    return folder


def sampler(data, **settings):
    return ClipSampler(
        list_clips(data),
        DataConfig(**{"shapes": ((8, 16, 16), (4, 8, 24)), "flip": True} | settings),
        7,
    )


def test_each_epoch_takes_every_clip_once_in_a_new_order():
    first, second = (
        [item_of(number, 0, 50) for number in range(start, start + 50)] for start in (0, 50)
    )
    assert sorted(first) == sorted(second) == list(range(50))
    assert first != second


@pytest.mark.parametrize(
    "settings", [{}, {"preload": 2, "preload_sides": (24, 32), "flat_share": 0.3}]
)
def test_a_batch_is_the_same_on_any_number_of_ranks(folder, settings):
    shapes = set()
    alone = sampler(folder, **settings)
    shared = sampler(folder, **settings)
    for step in range(6):
        whole = alone.share(4, 0, 1, step).pixels
        assert torch.equal(
            whole, torch.cat([shared.share(4, rank, 2, step).pixels for rank in range(2)])
        )
        shapes.add(tuple(whole.shape[2:]))
    assert shapes == {(8, 16, 16), (4, 8, 24)}


def test_corrupt_and_short_clips_are_passed_over_and_named(folder):
    batch = sampler(folder).share(4, 0, 1, 0)
    assert len(batch.pixels) == 4
    assert {
        name for name in ("corrupt.mp4", "short.mp4", "a.mp4") if name in str(batch.skipped)
    } == {
        "corrupt.mp4",
        "short.mp4",
    }


def test_a_set_with_no_usable_clip_is_one_line_from_a_worker_too(folder):
    useless = sampler(folder, shapes=((64, 16, 16),))
    with pytest.raises(InputError, match=r"^[^\n]*no usable clip of 64 frames[^\n]*$"):
        list(prefetched(lambda step: useless.share(2, 0, 1, step), range(2), workers=1))


@pytest.mark.parametrize("size", [1, 50, 70_000])
def test_the_order_is_the_one_that_stored_runs_began_with(size):
    expected = torch.randperm(size, generator=random_for(3, "order", 1))[:50].tolist()
    assert [item_of(size + place, 3, size) for place in range(len(expected))] == expected


def test_workers_give_the_same_batches_and_never_shuffle(folder, monkeypatch):
    rank = os.getpid()
    order = _sampling._order
    monkeypatch.setattr(_sampling, "_order", lambda *key: os.getpid() == rank and order(*key))
    reader = sampler(folder, workers=2)
    batches = list(reader.batches(4, Ranks(torch.device("cpu"), 1, 2), range(2, 5)))
    assert len(batches) == 3
    for step, batch in enumerate(batches, 2):
        expected = reader.share(4, 1, 2, step)
        torch.testing.assert_close(batch[:3], expected[:3], rtol=0, atol=0)
        assert batch.skipped == expected.skipped


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_batches_that_cannot_fit_a_jobs_memory_are_refused_at_the_start(
    folder, tmp_path, monkeypatch, membership, file
):
    touch(tmp_path, file)
    (tmp_path / file).write_text(f"{10**9}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"{membership}\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    reader = sampler(folder, shapes=((16, 256, 256),), workers=1)
    reader.batches(256, Ranks(torch.device("cpu"), size=8, local_size=1), range(1))
    with pytest.raises(InputError, match=r"4\.0 GB of a node's 1\.0 GB.*data\.workers"):
        reader.batches(256, Ranks(torch.device("cpu"), size=8, local_size=8), range(1))
