"""Whole videos on a GPU: large batches, bytes across the bus, and few waits."""

import pytest
import torch

from bench.pretend import device
from katok import KATok, decode_video, encode_video
from katok.codec import Outputs, _batches, plan, reconstruct_file
from katok.video import Selection
from tests.support import GRID, small_tokenizer, write_clip

WINDOWS = 4
TILES = 4


@pytest.fixture(params=[{}, GRID], ids=["paper", "grid"])
def model(request):
    return small_tokenizer(encoder_layers=1, decoder_layers=1, **request.param)


@pytest.fixture
def clip(tmp_path):
    return write_clip(tmp_path / "clip.mp4", frames=2 + 6 * WINDOWS, size=44)


def waits_by_thread(ledger):
    """Gives the waits of the thread that launches, and those of the writer's."""
    in_writer = sum(count for cause, count in ledger.waits.items() if "codec/_threads.py" in cause)
    return ledger.waits.total() - in_writer, in_writer


def test_all_tiles_and_windows_share_one_batch_and_cross_as_bytes(
    pretend_gpu, model, clip, tmp_path, monkeypatch
):
    on_cpu = reconstruct_file(model, clip, Selection(), None, Outputs())
    model.cuda()
    crossed = []
    move = device._move

    def noting(rules, x, *rest, **options):
        crossed.append((x.dtype, tuple(x.shape)))
        return move(rules, x, *rest, **options)

    monkeypatch.setattr(device, "_move", noting)
    pretend_gpu.clear()
    found = reconstruct_file(model, clip, Selection(), None, Outputs(video=tmp_path / "out.mp4"))
    assert found["tokens"] == on_cpu["tokens"]
    assert found["psnr"] == pytest.approx(on_cpu["psnr"], abs=1e-4)

    assert pretend_gpu.launches["attention_forward"] == 2  # one layer each way
    # Compaction's count, the tokens and the PSNR. Only the writer waits for frames.
    assert waits_by_thread(pretend_gpu) == (3, WINDOWS), pretend_gpu.waits
    pictures = [dtype for dtype, shape in crossed if 44 in shape[1:3] and len(shape) == 4]
    assert pictures == [torch.uint8] * 2 * WINDOWS


def test_each_batch_waits_twice_to_encode_and_never_to_decode(
    pretend_gpu, model, clip, tmp_path, monkeypatch
):
    model.cuda()
    model.fingerprint()  # which reads every weight, once
    waits = {}
    for batches in (1, 2):
        monkeypatch.setattr(_batches, "_LARGEST_BATCH", WINDOWS * TILES // batches)
        pretend_gpu.clear()
        encode_video(clip, tmp_path / "clip.katok", model, budget=9)
        encoding, _ = waits_by_thread(pretend_gpu)
        pretend_gpu.clear()
        decode_video(tmp_path / "clip.katok", tmp_path / "out.mp4", model)
        waits[batches] = torch.tensor([encoding, waits_by_thread(pretend_gpu)[0]])
    assert (waits[2] - waits[1]).tolist() == [2, 0]


def test_a_large_gpu_takes_many_passes_of_the_bundled_model_at_once(pretend_gpu):
    model = KATok.from_pretrained("tiny", device="cuda")
    assert _batches.batch_size(model, plan(model.config, 1000, 720, 1280)) >= 64
