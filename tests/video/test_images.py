import numpy as np
import pytest
from PIL import Image

from katok import InputError, read_video
from katok.video import Selection, open_source
from tests.support import write_clip


def first_pixel(path):
    return ((read_video(path)[:, 0, 0, 0] + 1) * 127.5).round().tolist()


@pytest.mark.parametrize(
    ("name", "mode", "colour", "shown"),
    [
        ("a.png", "RGBA", (200, 100, 50, 128), (100, 50, 25)),
        ("a.png", "LA", (200, 0), (0, 0, 0)),
        ("a.png", "I;16", 257 * 90, (90, 90, 90)),
        ("a.JPEG", "L", 90, (90, 90, 90)),
        ("a.jpg", "CMYK", (0, 255, 255, 0), (255, 0, 0)),
        ("a.webp", "RGB", (10, 120, 240), (10, 120, 240)),
    ],
)
def test_every_mode_becomes_rgb_over_black(tmp_path, name, mode, colour, shown):
    Image.new(mode, (5, 3), colour).save(tmp_path / name)
    assert first_pixel(tmp_path / name) == pytest.approx(shown, abs=2)


def test_exif_rotation_is_applied_whatever_the_file_is_called(tmp_path):
    stored = np.zeros((16, 32, 3), np.uint8)
    exif = Image.Exif()
    stored[8:, :16], exif[0x0112] = (
        255,
        6,
    )  # to be turned clockwise, which takes the lower left to the upper left
    Image.fromarray(stored).save(tmp_path / "a.mp4", "JPEG", exif=exif)
    assert read_video(tmp_path / "a.mp4").shape == (3, 1, 32, 16)
    assert min(first_pixel(tmp_path / "a.mp4")) > 245


def test_a_gif_keeps_its_frames_and_duration(tmp_path):
    frames = [Image.new("RGB", (7, 5), (level, 0, 0)) for level in (0, 100, 200)]
    frames[0].save(
        tmp_path / "a.gif", save_all=True, append_images=frames[1:], duration=[100, 300, 200]
    )
    with open_source(tmp_path / "a.gif") as source:
        assert Selection().rate(source) == 5
        assert Selection().read(source)[0, :, 0, 0].tolist() == [0, 100, 200]


def test_a_folder_of_frames_is_in_order_of_number(tmp_path):
    for number in (10, 9, 100, 2):
        Image.new("L", (4 + number % 2, 4), number).save(tmp_path / f"frame_{number}.png")
    (tmp_path / "notes.txt").touch()
    (tmp_path / "._frame_1.png").touch()
    with open_source(tmp_path) as source:
        assert Selection().read(source)[0, :, 0, 0].tolist() == [2, 9, 10, 100]


def test_damaged_and_oversized_images_and_empty_folders_are_errors(tmp_path):
    with pytest.raises(InputError, match="no image files"):
        read_video(tmp_path)
    Image.effect_noise((64, 64), 50).save(tmp_path / "a.png")
    (tmp_path / "a.png").write_bytes((tmp_path / "a.png").read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged"):
        read_video(tmp_path / "a.png")
    (tmp_path / "b.pgm").write_bytes(b"P5 60000 60000 255\n")
    with pytest.raises(InputError, match="limit"):
        read_video(tmp_path / "b.pgm")


def test_optical_flow_among_the_frames_is_left_out(tmp_path):
    for name, level in (
        ("flow_x_1.png", 1),
        ("flow_y_1.png", 2),
        ("img_1.png", 3),
        ("img_2.png", 4),
    ):
        Image.new("L", (4, 4), level).save(tmp_path / name)
    with open_source(tmp_path) as source:
        assert Selection().read(source)[0, :, 0, 0].tolist() == [3, 4]


@pytest.mark.parametrize("suffix", ["jp2", "pbm", "jfif", "tif"])
def test_frames_may_be_of_any_format_that_is_read(tmp_path, suffix):
    for number in (0, 1):
        Image.new("L", (32, 32), 255 * number).save(tmp_path / f"{number}.{suffix}")
    assert read_video(tmp_path)[0, :, 0, 0].tolist() == [-1, 1]


def test_a_pillow_without_avif_still_opens_videos_and_images(tmp_path, monkeypatch):
    Image.new("RGB", (8, 8)).save(tmp_path / "a.png")
    Image.init()
    monkeypatch.delitem(Image.OPEN, "AVIF", raising=False)
    assert read_video(write_clip(tmp_path / "a.mp4", 4)).shape[1] == 4
    assert read_video(tmp_path / "a.png").shape == (3, 1, 8, 8)
