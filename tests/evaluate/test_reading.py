import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

from katok import KATok
from katok.data import Clip
from katok.evaluate._reading import Reading, read_clip
from katok.video import Selection, plain_resize, psnr
from tests.support import SHARED, katok, needs_shared


@needs_shared
def test_the_authors_resize_gives_what_their_code_gave():
    expected = load_file(SHARED / "fixtures/tokenizer/expected.safetensors")
    height, width, frames = expected["prepare.args"].tolist()
    patch = KATok.from_pretrained(SHARED / "fixtures/tokenizer").config.patch
    size = (height // patch[1] * patch[1], width // patch[2] * patch[2])
    source = expected["prepare.video_u8"][:, :frames]
    resized = torch.stack([plain_resize(frame, size) for frame in source.unbind(1)], dim=1)
    torch.testing.assert_close(resized[None], expected["prepare.out"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("turned", [False, True])
def test_it_takes_the_centre_and_does_not_antialias(turned):
    """A third of the size falls on every third pixel, where bicubic weights are 0, 1, 0, 0."""
    frame = torch.randint(256, (3, 12, 23), dtype=torch.uint8)
    expected = frame[:, 1::3, 3:20:3] / 127.5 - 1  # 18 columns stay, from column 2
    if turned:
        frame = frame.mT
        expected = expected.mT
    torch.testing.assert_close(plain_resize(frame, tuple(expected.shape[1:])), expected)


def test_eval_scores_the_resize_that_it_names(tmp_path):
    pixels = torch.randint(256, (3, 96, 96), dtype=torch.uint8)
    Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(tmp_path / "noise.png")
    command = "eval", "reconstruction", tmp_path, "--size", 32, "--frames", 1, "--json"
    ours = katok(*command).json()
    theirs = katok(*command, "--resize", "authors").json()
    assert (ours["resize"], theirs["resize"]) == ("antialiased", "authors")

    video = (pixels[None, :, None, 1::3, 1::3] / 127.5 - 1).repeat(1, 1, 16, 1, 1)
    decoded, _ = KATok.from_pretrained("tiny").reconstruct(video)
    expected = float(psnr(decoded[:, :, :1], video[:, :, :1]))
    assert ours["psnr"] - 3 > theirs["psnr"] == pytest.approx(expected, abs=1e-3)


def test_random_starts_follow_the_seed_and_the_name_and_reach_every_place(tmp_path):
    for number in range(8):
        Image.new("L", (2, 2), number).save(tmp_path / f"{number}.png")
    selection = Selection((2, 2), frames=3, stride=2)

    def frames(seed, name="a"):
        clip = Clip(str(tmp_path), name)
        return tuple(read_clip(clip, selection, Reading(start_seed=seed))[0, :, 0, 0].tolist())

    every_place = {(start, start + 2, start + 4) for start in range(4)}
    by_seed = [frames(seed) for seed in range(24)]
    assert set(by_seed) == {frames(0, str(name)) for name in range(24)} == every_place
    assert by_seed == [frames(seed) for seed in range(24)]
    assert frames(None) == (0, 2, 4)
