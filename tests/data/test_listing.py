"""Folders and shards: no clip is lost without a word."""

import io
import os
import tarfile

import pytest
from PIL import Image

from katok import InputError, KatokWarning, read_video
from katok.data import is_frame_folder, list_clips, load, survey
from katok.video import Selection
from tests.data.support import listed, touch, write_shard
from tests.support import write_clip
from tests.video.making import encode, numbered_frames

pytestmark = pytest.mark.filterwarnings("ignore:.*passed over:katok.KatokWarning")


def save_image(path, frames=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    first, *rest = (Image.new("RGB", (16, 16), (60 * n, 0, 0)) for n in range(frames))
    first.save(path, save_all=bool(rest), append_images=rest)


def passed_over(data, **options):
    rows = list_clips(data, **options).passed_over.rows()
    return {row["example"]: row["count"] for row in rows}


def test_class_folders_of_videos(tmp_path):
    touch(
        tmp_path,
        "Swim/b.AVI",
        "Dive/deep/a.mp4",
        "Dive/deep/a.jpg",
        "Dive/._a.mp4",
        ".cache/c.mp4",
        "README.md",
    )
    (tmp_path / "Swim/loop").symlink_to(tmp_path)
    assert listed(tmp_path) == [("Dive/deep/a.mp4", "Dive"), ("Swim/b.AVI", "Swim")]


def test_a_folder_of_images_is_a_clip_or_a_class(tmp_path):
    touch(tmp_path, "n01/1.JPEG", "n01/2.JPEG", "n02/1.png")
    assert listed(tmp_path) == [("n01", None), ("n02", None)]
    assert listed(tmp_path, images=True) == [
        ("n01/1.JPEG", "n01"),
        ("n01/2.JPEG", "n01"),
        ("n02/1.png", "n02"),
    ]


def test_webdataset_shards_are_read_in_place(tmp_path):
    video = write_clip(tmp_path / "source/a.mp4", 4)
    picture = io.BytesIO()
    Image.new("RGB", (8, 8)).save(picture, "JPEG")
    members = {
        "0.mp4": video.read_bytes(),
        "0.cls": b"10",
        "1.json": b'{"label": 9}',
        "1.mp4": b"bad",
        "2.jpg": picture.getvalue(),
    }
    write_shard(tmp_path / "shards/00.tar", members)
    assert listed(tmp_path / "shards") == [("00.tar/0.mp4", "10"), ("00.tar/1.mp4", "9")]
    good, bad, still = (
        load(clip, Selection((8, 8)))
        for clip in list_clips(tmp_path / "shards/00.tar", images=True).clips
    )
    assert (good.runs[0].shape[1], still.runs[0].shape[1]) == (4, 1)
    assert "00.tar/1.mp4" in bad.problem


def test_a_walk_takes_every_video_that_the_reader_reads(tmp_path):
    encode(tmp_path / "a.mp4", numbered_frames(4))
    for name in ("b.mxf", "c.vob", "d.mpg"):
        encode(tmp_path / name, numbered_frames(4), "mpeg2video")
    (tmp_path / "d.mpg").rename(tmp_path / "d.DAT")
    (tmp_path / "e").write_bytes((tmp_path / "a.mp4").read_bytes())
    (tmp_path / "LICENSE").write_text("Some words, in a file that has no suffix.\n" * 40)
    (tmp_path / "weights.bin").write_bytes(bytes(range(256)) * 16)
    clips = list_clips(tmp_path).clips
    assert [clip.name for clip in clips] == ["a.mp4", "b.mxf", "c.vob", "d.DAT", "e"]
    assert [read_video(clip.path).shape[1] for clip in clips] == [4] * 5
    assert passed_over(tmp_path) == {"LICENSE": 2}


def test_a_frame_folder_may_have_subfolders(tmp_path):
    touch(tmp_path, "A/v1/1.png", "A/v1/2.png", "A/v1/masks/notes.txt", "A/v2/1.png", "A/v2/2.png")
    assert listed(tmp_path) == [("A/v1", "A"), ("A/v2", "A")]
    touch(tmp_path, "A/v1/masks/1.png")
    assert [name for name, _ in listed(tmp_path)] == ["A/v1", "A/v1/masks", "A/v2"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["1.png", "2.png", "notes/a.txt"], True),
        (["1.png", "2.png", "masks/1.png"], False),
        (["cover.png", "A/a.mp4"], False),
        (["1.png", "0.tar"], False),
        (["a.txt"], False),
    ],
    ids=str,
)
def test_a_folder_of_frames_is_told_from_a_data_set(tmp_path, names, expected):
    touch(tmp_path, *names)
    assert is_frame_folder(tmp_path) == expected


def test_telling_so_stops_at_the_first_other_clip(tmp_path, monkeypatch):
    touch(tmp_path, *(f"{number:03}/a.mp4" for number in range(200)))
    scanned = []
    scandir = os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: scanned.append(path) or scandir(path))
    assert not is_frame_folder(tmp_path)
    assert 1 < len(scanned) < 50


@pytest.mark.parametrize(
    "covers", [["A/cover.jpg"], ["A/v1.jpg", "A/v2.jpg"], ["figure1.png", "figure2.png"]], ids=str
)
def test_cover_pictures_do_not_make_a_clip_of_their_folder(tmp_path, covers):
    touch(tmp_path, "A/v1/1.png", "A/v2/1.png", "B/b.mp4", *covers)
    assert [name for name, _ in listed(tmp_path)] == ["A/v1", "A/v2", "B/b.mp4"]
    assert passed_over(tmp_path) == {covers[0]: len(covers)}


@pytest.mark.parametrize("folder", ["@eaDir", "__MACOSX", ".thumbnails", "$RECYCLE.BIN"])
@pytest.mark.parametrize("images", [False, True])
def test_thumbnail_folders_are_ignored(tmp_path, folder, images):
    touch(tmp_path, "A/a.mp4", f"A/{folder}/a.mp4/THUMB_M.jpg", f"A/{folder}/a.mp4/FILM.mp4")
    assert listed(tmp_path, images=images) == [("A/a.mp4", "A")]
    assert passed_over(tmp_path, images=images) == {f"A/{folder}": 1}


@pytest.mark.parametrize("suffix", ["webp", "png", "avif", "gif"])
def test_an_animated_image_is_a_clip(tmp_path, suffix):
    for number in (1, 2):
        save_image(tmp_path / f"cat/{number}.{suffix}", frames=3)
    save_image(tmp_path / "cat/3.png")
    assert listed(tmp_path) == [(f"cat/1.{suffix}", "cat"), (f"cat/2.{suffix}", "cat")]
    assert passed_over(tmp_path) == {"cat/3.png": 1}
    assert read_video(list_clips(tmp_path).clips[0].path).shape[1] == 3


@pytest.mark.parametrize("suffix", ["webp", "png", "avif"])
def test_stills_of_a_format_that_can_move_are_frames(tmp_path, suffix):
    for number in (1, 2):
        save_image(tmp_path / f"cat/v/{number}.{suffix}")
    assert listed(tmp_path) == [("cat/v", "cat")]


def test_an_animation_within_a_long_run_of_frames_is_reported_when_it_is_read(tmp_path):
    for number in range(40):
        save_image(tmp_path / f"v/{number:02}.png", frames=3 if number == 7 else 1)
    assert listed(tmp_path) == [("v", None)]
    with pytest.warns(KatokWarning, match="07.png is animated"):
        read_video(tmp_path / "v")


def test_a_walk_says_how_many_files_it_passed_over_and_why(tmp_path):
    touch(tmp_path, "a.mp4", "b.mp4.part", "c.zip", "d.zip", "metadata.jsonl", "._a.mp4")
    os.mkfifo(tmp_path / "pipe")
    with pytest.warns(KatokWarning) as warned:
        list_clips(tmp_path)
    (message,) = [str(warning.message) for warning in warned]
    for words in ("2 compressed", "1 unfinished", "1 text or list", "1 hidden", "cannot be opened"):
        assert words in message
    (tmp_path / "a.mp4").unlink()
    with pytest.raises(InputError, match=r"holds no videos.*2 compressed archives"):
        list_clips(tmp_path)


@pytest.mark.filterwarnings("error")
def test_the_order_that_stored_runs_and_caches_rely_on_is_kept(tmp_path):
    """Names sort as text, a folder's files come before its subfolders', and shards come last."""
    names = [
        "z.mp4",
        "10/a.gif",
        "9/B.mkv",
        "9/a10.mp4",
        "9/a9.mp4",
        "9/A/x.avi",
        "9/f",
        "9-b/a.ts",
    ]
    touch(tmp_path, *(name for name in names if name != "9/f"), "9/f/1.jpg")
    with tarfile.open(tmp_path / "0.tar", "w") as shard:
        for member in ("b.mp4", "a.mp4"):
            shard.addfile(tarfile.TarInfo(member))
    found = list_clips(tmp_path)
    assert [clip.name for clip in found.clips] == [*names, "0.tar/b.mp4", "0.tar/a.mp4"]
    assert found.classes == ("10", "9", "9-b")


def test_a_shard_takes_animations_and_reports_stills(tmp_path):
    save_image(tmp_path / "files/0.webp", frames=2)
    save_image(tmp_path / "files/1.webp")
    touch(tmp_path, "files/0.txt", "files/2.mxf")
    with tarfile.open(tmp_path / "0.tar", "w") as shard:
        shard.add(tmp_path / "files", "s")
    assert listed(tmp_path / "0.tar") == [("0.tar/s/0.webp", None), ("0.tar/s/2.mxf", None)]
    assert passed_over(tmp_path / "0.tar") == {"0.tar/s/1.webp": 1}


@pytest.mark.parametrize(
    ("name", "cause"), [("a.parquet", "save it as CSV"), ("a.tar.gz", "unpack")]
)
def test_a_table_or_archive_that_is_not_read_is_not_taken_for_a_video(tmp_path, name, cause):
    touch(tmp_path, name)
    with pytest.raises(InputError, match=cause):
        list_clips(tmp_path / name)


def test_a_survey_counts_every_clip_and_opens_a_sample(tmp_path):
    write_clip(tmp_path / "a.mp4", 4, 32)
    write_clip(tmp_path / "b.mp4", 12, 48)
    touch(tmp_path, "empty.mp4")
    (tmp_path / "l.csv").write_text("a.mp4,cat\nb.mp4,cat\nempty.mp4,dog\ngone.mp4,\nTotal,4\n")
    clips = list_clips(tmp_path / "l.csv")
    found = survey(clips, sample=10)
    counts = ("clips", "classes", "unlabelled", "missing", "unreadable", "passed_over")
    assert [found[name] for name in counts] == [4, 2, 1, 1, 1, 1]
    assert found["class_counts"] == [{"class": "cat", "clips": 2}, {"class": "dog", "clips": 1}]
    assert sorted(size["height"] for size in found["sizes"]) == [32, 48]
    assert found["lengths"][0] == {"measure": "frames", "least": 4, "median": 4, "most": 12}
    assert survey(clips, sample=2)["opened"] == 2
