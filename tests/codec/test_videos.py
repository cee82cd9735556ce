"""encode_video, decode_video and open_tokens."""

import numpy as np
import pytest
import torch

from katok import (
    InputError,
    KATok,
    KatokWarning,
    decode_video,
    encode_video,
    open_tokens,
    read_video,
    write_video,
)
from katok.video import demo_clip, psnr, to_pixels
from tests.support import SHARED, katok, needs_shared, small_tokenizer, write_clip


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_clip("in.mp4", 16, 64)
    return tmp_path


def all_values(path):
    with open_tokens(path) as file:
        return torch.cat([piece.tokens.values for piece in file])


def test_decoding_gives_what_reconstruct_prints_on_a_clip_that_needs_padding_windows_and_tiles():
    write_video(demo_clip(21, 270)[:, :, :40], "awkward.mp4")
    printed = katok("reconstruct", "awkward.mp4", "-o", "out.mp4", "--json").json()
    encoded = encode_video("awkward.mp4", "clip.katok")
    video = decode_video("clip.katok")
    assert float(psnr(video[None], read_video("awkward.mp4")[None])) == pytest.approx(
        printed["psnr"], abs=1e-6
    )
    assert encoded["tokens"] == printed["tokens"]
    with open_tokens("clip.katok") as file:
        assert (file.frames, file.size, file.fps, len(file)) == (21, (40, 270), 24, 4)
        assert [piece.start for piece in file] == [(0, 0, 0), (0, 0, 136), (13, 0, 0), (13, 0, 136)]


def test_the_calls_return_what_the_commands_print(folder):
    printed = katok("encode", "in.mp4", "-o", "a.katok", "--bits", 8, "--json").json()
    returned = encode_video("in.mp4", "b.katok", bits=8)
    assert returned | {"seconds": 0} == printed | {"seconds": 0}
    assert (returned["bytes"], returned["input_bytes"]) == (
        (folder / "b.katok").stat().st_size,
        len(read("in.mp4")),
    )
    assert read("a.katok") == read("b.katok")

    printed = katok("decode", "a.katok", "-o", "a.mp4", "--json").json()
    assert decode_video("a.katok", "b.mp4") | {"seconds": 0} == printed | {"seconds": 0}
    assert read("a.mp4") == read("b.mp4")


def read(name):
    with open(name, "rb") as file:  # noqa: PTH123
        return file.read()


def test_a_piece_is_what_the_model_gives_for_that_part_of_the_video():
    model = KATok.from_pretrained("tiny")
    video = demo_clip(29, 32)  # floats that are not rounded to 8 bits
    encode_video(video, "clip.katok", model, fps=12.5)
    with open_tokens("clip.katok") as file:
        assert (file.model, file.fps) == (model.name, 12.5)
        first, second = file
    assert torch.equal(second.tokens.values, model.encode(video[None, :, 13:]).values)
    torch.testing.assert_close(
        model.decode(first.tokens)[0, :, :13].clamp(-1, 1), decode_video("clip.katok")[:, :13]
    )


@pytest.mark.parametrize("convert", [torch.clone, to_pixels, lambda video: video.double().numpy()])
def test_a_tensor_or_an_array_is_encoded_as_its_file_is(convert):
    options = {"frames": np.int64(5), "start": 1, "stride": np.int32(2), "budget": np.int64(9)}
    from_file = encode_video("in.mp4", "file.katok", **options)
    from_memory = encode_video(convert(read_video("in.mp4")), "memory.katok", **options)
    assert (from_memory["frames"], from_memory["fps"], from_memory["tokens"]) == (
        5,
        from_file["fps"],
        9,
    )
    assert torch.equal(all_values("memory.katok"), all_values("file.katok"))


def test_a_tensor_is_cropped_and_resized_as_a_file_is():
    encode_video("in.mp4", "file.katok", size=(16, 32))
    encode_video(read_video("in.mp4"), "memory.katok", size=(16, 32))
    assert psnr(decode_video("memory.katok")[None], decode_video("file.katok")[None]) > 35


def test_a_model_that_was_never_saved_or_has_changed_must_be_given_again():
    unsaved = small_tokenizer()
    encode_video("in.mp4", "clip.katok", unsaved)
    assert decode_video("clip.katok", model=unsaved).shape == (3, 16, 64, 64)
    with pytest.raises(InputError, match="model="):
        decode_video("clip.katok")
    unsaved.unpatchifier.bias.data.add_(1)
    with pytest.raises(InputError, match="was made with"):
        decode_video("clip.katok", model=unsaved)


@pytest.mark.parametrize(
    ("bits", "version", "lowest_psnr"), [(32, "1", 100), (16, "2", 85), (8, "2", 45)]
)
def test_fewer_bits_round_the_values_and_keep_the_masks(bits, version, lowest_psnr):
    exact = encode_video("in.mp4", "exact.katok")
    rounded = encode_video("in.mp4", "rounded.katok", bits=bits)
    assert rounded["tokens"] == exact["tokens"]
    assert exact["bytes"] - rounded["bytes"] >= (32 - bits) / 8 * 64 * (exact["tokens"] - 2)
    assert f'"version":"{version}"'.encode() in read("rounded.katok")[:100]
    assert (
        psnr(decode_video("rounded.katok")[None], decode_video("exact.katok")[None]) >= lowest_psnr
    )


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["tiny", "tiny-v1"])
def test_8_bits_cost_almost_nothing_on_each_validation_clip(name):
    model = KATok.from_pretrained(name)
    for path in sorted((SHARED / "clips/val").iterdir()):
        video = read_video(path, size=256, frames=16)
        sizes = [
            encode_video(video, f"{bits}.katok", model, bits=bits)["bytes"] for bits in (32, 8)
        ]
        scores = [
            psnr(decode_video(f"{bits}.katok", model=model)[None], video[None]) for bits in (32, 8)
        ]
        assert sizes[0] >= 3.7 * sizes[1], path.name
        assert scores[0] - scores[1] <= 0.05, path.name


def test_floats_from_0_to_255_get_one_warning():
    with pytest.warns(KatokWarning, match="127.5"):
        encode_video(to_pixels(demo_clip(4, 16)).float(), "clip.katok")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: encode_video("in.mp4", "out.katok", bits=4), "bits must be 32, 16 or 8"),
        (lambda: encode_video("in.mp4", "in.mp4"), "is the input"),
        (lambda: encode_video(torch.zeros(3, 8, 16, 16), "in.mp4"), "is a video"),
        (lambda: encode_video(torch.zeros(8, 16, 16, 3), "out.katok"), "colours to the front"),
        (lambda: encode_video(torch.zeros(3, 8, 16, 16), "out.katok", start=8), "start=8"),
        (lambda: encode_video(torch.zeros(3, 8, 16, 16), "out.katok", fps=0), "fps"),
        (
            lambda: encode_video(torch.full((3, 8, 16, 16), torch.nan), "out.katok", bits=8),
            "not finite",
        ),
        (
            lambda: encode_video("in.mp4", "out.katok", small_tokenizer(), dtype="bf16"),
            "keeps its own",
        ),
        (lambda: encode_video("in.mp4", "out.katok", dtype="int8"), "dtype must be"),
        (lambda: decode_video("in.mp4"), "not a token file"),
    ],
)
def test_a_wrong_call_names_the_cause_and_leaves_nothing(folder, call, cause):
    with pytest.raises(InputError, match=cause):
        call()
    assert [path.name for path in folder.iterdir()] == ["in.mp4"]


def test_a_closed_file_says_so():
    encode_video("in.mp4", "clip.katok")
    with open_tokens("clip.katok") as file:
        pass
    with pytest.raises(InputError, match="closed"):
        list(file)


def test_a_video_with_nan_is_warned_of(tmp_path):
    video = torch.zeros(3, 8, 32, 32)
    video[0, 0, 0, 0] = torch.nan
    with pytest.warns(KatokWarning, match="NaN"):
        encode_video(video, tmp_path / "clip.katok", model=small_tokenizer())
