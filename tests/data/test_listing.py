import io
import tarfile

import pytest
from PIL import Image

from katok import InputError
from katok.data._listing import list_clips
from katok.data._starts import load
from katok.video._reader import Selection
from tests.support import write_clip


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def listed(data, **options):
    found = list_clips(data, **options)
    return [(clip.name, found.classes[clip.label] if clip.label >= 0 else None) for clip in found.clips]


def test_class_folders_of_videos(tmp_path):
    touch(tmp_path, "Swim/b.AVI", "Dive/deep/a.mp4", "Dive/deep/a.jpg", "Dive/._a.mp4", ".cache/c.mp4", "README.md")
    (tmp_path / "Swim/loop").symlink_to(tmp_path)
    assert listed(tmp_path) == [("Dive/deep/a.mp4", "Dive"), ("Swim/b.AVI", "Swim")]


def test_a_folder_of_images_is_a_clip_or_a_class(tmp_path):
    touch(tmp_path, "n01/1.JPEG", "n01/2.JPEG", "n02/1.png")
    assert listed(tmp_path) == [("n01", None), ("n02", None)]
    assert listed(tmp_path, images=True) == [("n01/1.JPEG", "n01"), ("n01/2.JPEG", "n01"), ("n02/1.png", "n02")]


CLEAN = "path,label\nv/a b.mp4,café\nv/c.mp4,dog\n"


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("l.csv", CLEAN.encode()),
        ("l.csv", CLEAN.encode("utf-8-sig")),
        ("l.csv", CLEAN.encode("utf-16")),
        ("l.csv", CLEAN.encode("utf-16-be")),
        ("l.csv", CLEAN.replace("\n", "\r\n\r\n").encode()),
        ("l.CSV", CLEAN.replace(",", ";").encode()),
        ("l.csv", ("sep=;\n" + CLEAN.replace(",", ";")).encode()),
        ("l.csv", ("Exported clips\n\n# a note\n" + CLEAN.replace(",", ";")).encode()),
        ("l.tsv", CLEAN.replace(",", "\t").encode()),
        ("l.txt", CLEAN.encode()),
        ("l.csv", CLEAN.replace("path,label", " Path , LABEL").encode()),
        ("l.csv", CLEAN.replace("/", "\\").encode()),
        ("l.csv", 'Class,note,File\ncafé,"x, y","v/a b.mp4"\ndog,,v/c.mp4'.encode()),
        ("l.csv", CLEAN.partition("\n")[2].encode()),
        ("l.txt", "v/a b.mp4 café\r\nv/c.mp4 dog\r\n".encode()),
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, name, data):
    touch(tmp_path, "v/a b.mp4")
    (tmp_path / name).write_bytes(data)
    assert listed(tmp_path / name) == [("v/a b.mp4", "café"), ("v/c.mp4", "dog")]


@pytest.mark.parametrize("text", ["Dive/a.avi 1\r\nSwim/b.avi 2\r\n", "Dive/a.avi\r\nSwim/b.avi\r\n"])
def test_ucf_lists_take_their_classes_from_folders(tmp_path, text):
    touch(tmp_path, "videos/Dive/a.avi")
    (tmp_path / "list.txt").write_text(text)
    assert listed(tmp_path / "list.txt", root=tmp_path / "videos") == [("Dive/a.avi", "Dive"), ("Swim/b.avi", "Swim")]


def test_a_kinetics_csv_names_its_files(tmp_path):
    touch(tmp_path, "-abc_000007_000017.mp4")
    (tmp_path / "k.csv").write_text("label,youtube_id,time_start,time_end,split\nair drumming,-abc,7,17,val\n")
    assert listed(tmp_path / "k.csv") == [("-abc_000007_000017.mp4", "air drumming")]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CLEAN.encode("latin-1"), "UTF-8"),
        (b"where,label\na.mp4,x\n", "no column of paths"),
        (b"path,label\na.mp4,x,y\n", "line 2"),
        (b'path,label\n"a.mp4,x\n', "line 2"),
        (b"path\nabsent.mp4\n", "none of its clips exists"),
        (b"path\na.mp4\0\n", "NUL"),
        (b"", "holds no"),
    ],
)
def test_a_list_that_cannot_be_read_says_why(tmp_path, data, cause):
    (tmp_path / "l.csv").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        list_clips(tmp_path / "l.csv")


def test_webdataset_shards_are_read_in_place(tmp_path):
    video, picture = write_clip(tmp_path / "source/a.mp4", 4), io.BytesIO()
    Image.new("RGB", (8, 8)).save(picture, "JPEG")
    members = {
        "0.mp4": video.read_bytes(),
        "0.cls": b"10",
        "1.json": b'{"label": 9}',
        "1.mp4": b"bad",
        "2.jpg": picture.getvalue(),
    }
    (tmp_path / "shards").mkdir()
    with tarfile.open(tmp_path / "shards/00.tar", "w") as shard:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            shard.addfile(info, io.BytesIO(data))
    assert listed(tmp_path / "shards") == [("00.tar/0.mp4", "10"), ("00.tar/1.mp4", "9")]
    good, bad, still = (
        load(clip, Selection((8, 8))) for clip in list_clips(tmp_path / "shards/00.tar", images=True).clips
    )
    assert (good.runs[0].shape[1], still.runs[0].shape[1]) == (4, 1)
    assert "00.tar/1.mp4" in bad.problem
