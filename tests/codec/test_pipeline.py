"""Reading, the model and writing side by side: the same results, bounded memory, and a clean end."""

import itertools
import signal
import threading

import pytest
import torch

from katok import InputError, decode_video, encode_video, open_tokens, read_video, write_video
from katok.codec import _batches, _threads
from katok.video import Selection, _writer, demo_clip, psnr
from tests.support import katok, small_tokenizer

COMMANDS = {
    "encode": "encode in.mp4 -o out.katok --model model",
    "decode": "decode in.katok -o out.mp4 --model model",
    "reconstruct": "reconstruct in.mp4 -o out.mp4 --model model",
}


@pytest.fixture(autouse=True)
def lanes(monkeypatch):
    """Two threads, and batches of three passes."""
    monkeypatch.setattr(_batches, "batch_size", lambda model, layout: 3)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("katok-")]


@pytest.fixture
def model(tmp_path, monkeypatch):
    """In a folder with a clip of three windows and two tiles, the last of them smaller."""
    monkeypatch.chdir(tmp_path)
    write_video(demo_clip(17, 38)[:, :, :16], "in.mp4")
    model = small_tokenizer(encoder_layers=1, decoder_layers=1, overlap=(2, 2, 2))
    model.save_pretrained("model")
    encode_video("in.mp4", "in.katok", model)
    return model


def threads_that_encode(model, monkeypatch):
    seen = set()
    encode = _batches.encode_patches

    def noting(*arguments):
        seen.add((threading.current_thread().name.split("_")[0], torch.get_num_threads()))
        return encode(*arguments)

    monkeypatch.setattr(_batches, "encode_patches", noting)
    encode_video("in.mp4", "out.katok", model)
    return seen


def test_small_passes_run_in_lanes_of_one_thread_each(model, monkeypatch):
    assert threads_that_encode(model, monkeypatch) == {("katok-lane", 1)}
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [2]


@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), lambda: torch.device("cpu")])
def test_the_callers_modes_keep_the_model_in_its_thread(model, monkeypatch, mode):
    with mode():
        assert threads_that_encode(model, monkeypatch) == {("MainThread", 2)}


def test_batches_in_lanes_give_what_the_model_gives_for_each_tile_alone(model):
    video = read_video("in.mp4")
    padded = torch.nn.functional.pad(video[None], (0, 8, 0, 0, 0, 8), mode="replicate")
    with open_tokens("in.katok") as file:
        pieces = list(file)
    assert [piece.tokens.mask.shape[3] for piece in pieces] == [3, 2] * 3
    for tokens, (frame, _, left) in pieces:
        frames, _, columns = tokens.mask.shape[1:]
        alone = model.encode(padded[:, :, frame : frame + 4 * frames, :, left : left + 8 * columns])
        assert torch.equal(tokens.mask, alone.mask)
        torch.testing.assert_close(tokens.values, alone.values)


def test_decoding_the_tokens_writes_the_file_that_reconstruct_does(model, tmp_path):
    printed = katok(*COMMANDS["reconstruct"].split(), "--json").json()
    decode_video("in.katok", "decoded.mp4", model)
    assert (tmp_path / "decoded.mp4").read_bytes() == (tmp_path / "out.mp4").read_bytes()
    with torch.inference_mode():
        video = decode_video("in.katok", model=model)
    assert float(psnr(video[None], read_video("in.mp4")[None])) == pytest.approx(
        printed["psnr"], abs=1e-6
    )


def fail():
    raise InputError("it broke")


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def on_a_later_call(function, calls, event):
    count = itertools.count(1)

    def wrapped(*arguments):
        if next(count) == calls:
            event()
        return function(*arguments)

    return wrapped


def in_the_stage(stage, event, monkeypatch):
    if stage == "reader":
        stream = Selection.stream
        passing = on_a_later_call(lambda frame: frame, 12, event)
        monkeypatch.setattr(Selection, "stream", lambda *given: map(passing, stream(*given)))
    elif stage == "model":
        monkeypatch.setattr(_batches, "_by_shape", on_a_later_call(_batches._by_shape, 2, event))
    else:
        monkeypatch.setattr(_writer, "pictures", on_a_later_call(_writer.pictures, 9, event))


@pytest.mark.parametrize(
    ("command", "stage"),
    [
        *(("reconstruct", stage) for stage in ("reader", "model", "writer")),
        ("encode", "reader"),
        ("encode", "model"),
        ("decode", "model"),
        ("decode", "writer"),
    ],
)
@pytest.mark.parametrize(
    ("event", "status", "line"),
    [(fail, 1, "katok: error: it broke\n"), (press_ctrl_c, 130, "katok: interrupted\n")],
    ids=["error", "ctrl-c"],
)
def test_trouble_in_any_stage_ends_with_one_line_and_loses_nothing(
    model, command, stage, event, status, line, monkeypatch, tmp_path
):
    for name in ("out.mp4", "out.katok"):
        (tmp_path / name).write_text("old")
    before = sorted(tmp_path.iterdir())
    in_the_stage(stage, event, monkeypatch)
    handler = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a background job ignores it
    outcome = katok(*COMMANDS[command].split())
    signal.signal(signal.SIGINT, handler)
    assert (outcome.status, outcome.err) == (status, line)
    assert sorted(tmp_path.iterdir()) == before
    assert (tmp_path / "out.mp4").read_text() == (tmp_path / "out.katok").read_text() == "old"


def test_no_stage_runs_far_ahead_of_the_next():
    read = []
    written = []

    def endless():
        for number in itertools.count():
            read.append(number)
            yield number

    with (
        _threads.read_ahead(endless(), 4) as numbers,
        _threads.in_lanes(lambda number: -number, numbers, 2, 1) as results,
        _threads.write_behind(3) as later,
    ):
        for result in itertools.islice(results, 200):
            later(written.append, result)
            assert len(read) - len(written) <= 4 + 3 + 3
    assert written == [-number for number in range(200)]
