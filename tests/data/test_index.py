"""A set is indexed once, mapped by later starts, and indexed again when it changes."""

import os
import pickle
import shutil
import time
import tracemalloc

import pytest

from katok import KatokWarning
from katok._base import _progress, progress
from katok.data import Clip, _index_file, _indexing, _listing, _stamps, list_clips
from tests.data.support import listed, touch, write_shard

pytestmark = pytest.mark.usefixtures("indexes")

CLOCK_STEP = 0.02  # seconds, after which a file system dates a change later than the last


@pytest.fixture
def builds(monkeypatch):
    """Gets an entry each time that a set is really read."""
    calls = []
    build = _listing._index_of
    monkeypatch.setattr(_listing, "_index_of", lambda *given: calls.append(given) or build(*given))
    return calls


@pytest.fixture
def data(tmp_path):
    root = tmp_path / "data"
    touch(root, "videos/A/a.mp4", "videos/B/deep/b.mp4")
    write_shard(root / "shards/0.tar", {"a.mp4": b"x", "a.cls": b"A"})
    (root / "paths.csv").write_text("videos/A/a.mp4,cat\n")
    (root / "ids.csv").write_text("videos/A/a,cat\nvideos/A/later,dog\n")
    (root / "kinetics.csv").write_text("youtube_id,label\na,A\nlater,A\n")
    time.sleep(CLOCK_STEP)
    return root


def rewrite_with_the_same_size_and_date(path):
    before = path.stat()
    path.write_text(path.read_text().replace("cat", "dog"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "a new video": ("videos", lambda root: touch(root, "videos/B/deep/c.mp4")),
    "a lost video": ("videos", lambda root: (root / "videos/A/a.mp4").unlink()),
    "a renamed class": ("videos", lambda root: (root / "videos/A").rename(root / "videos/C")),
    "a new shard": ("shards", lambda root: write_shard(root / "shards/1.tar", {"b.mp4": b""})),
    "a rewritten shard": ("shards", lambda root: write_shard(root / "shards/0.tar", {"b.ts": b""})),
    "one shard": ("shards/0.tar", lambda root: write_shard(root / "shards/0.tar", {"b.ts": b""})),
    "a list": ("paths.csv", lambda root: rewrite_with_the_same_size_and_date(root / "paths.csv")),
    "the file of an id": ("ids.csv", lambda root: touch(root, "videos/A/later.mkv")),
    "a Kinetics download": ("kinetics.csv", lambda root: touch(root, "videos/A/later.mp4")),
}


@pytest.mark.parametrize(("name", "change"), CHANGES.values(), ids=CHANGES)
def test_a_set_is_read_once_until_it_changes(data, builds, name, change):
    root = data / "videos" if name == "kinetics.csv" else None
    first, second = (list_clips(data / name, root=root) for _ in range(2))
    assert len(builds) == 1
    assert (list(second.clips), second.classes) == (list(first.clips), first.classes)
    change(data)
    assert list_clips(data / name, root=root).fingerprint != first.fingerprint
    assert len(builds) == 2
    assert list(second.clips) == list(first.clips)  # a running job keeps the set that it began with


def test_files_beside_a_list_of_paths_do_not_outdate_it(data, builds):
    list_clips(data / "paths.csv")
    touch(data, "train.log", "videos/A/new.mp4")
    list_clips(data / "paths.csv")
    assert len(builds) == 1


def test_a_set_that_is_still_being_written_is_not_trusted(data, builds, monkeypatch):
    monkeypatch.setattr(_stamps, "_SETTLING_NANOSECONDS", 60 * 10**9)
    for _ in range(2):
        list_clips(data / "videos")
    assert len(builds) == 2


def test_each_way_of_reading_a_set_has_its_own_index(data):
    touch(data, "frames/v/1.png", "frames/v/2.png")
    assert [len(listed(data / "frames", images=images)) for images in (False, True)] == [1, 2]
    labels = [listed(data / "paths.csv", label_column=column)[0][1] for column in (None, "none")]
    assert labels == ["cat", "A"]


def test_paths_are_spelled_as_each_start_spells_its_set(data, builds, monkeypatch):
    assert list_clips(data / "videos").clips[0].path == str(data / "videos/A/a.mp4")
    monkeypatch.chdir(data)
    assert list_clips("videos").clips[0].path == "videos/A/a.mp4"
    assert len(builds) == 1


def test_any_name_survives(tmp_path):
    names = ["é 猫/a\n.mp4", os.fsdecode(b"\xff/b.mp4")]
    touch(tmp_path, *names)
    write_shard(tmp_path / "é.tar", {"ü.mp4": b"abc"})
    clips = list_clips(tmp_path).clips
    assert [clip.name for clip in clips[:2]] == names
    assert clips[-1] == Clip(str(tmp_path / "é.tar"), "é.tar/ü.mp4", -1, (3 * 512, 3))


def test_a_second_start_repeats_the_warnings(data, builds):
    touch(data, "shards/a.zip")
    (data / "shards/1.tar").write_text("not a tar file")
    for _ in range(2):
        with pytest.warns(KatokWarning) as warned:
            list_clips(data / "shards")
        damage, tally = (str(warning.message) for warning in warned)
        assert "1.tar is damaged" in damage
        assert "1 compressed archives" in tally
    assert len(builds) == 1


@pytest.mark.parametrize("name", ["videos", "shards", "paths.csv"])
def test_nothing_is_written_among_the_data_and_a_copy_has_its_fingerprint(data, tmp_path, name):
    before = {path: path.stat().st_ctime_ns for path in tmp_path.rglob("*")}
    original = list_clips(data / name)
    assert {path: path.stat().st_ctime_ns for path in tmp_path.rglob("*")} == before
    shutil.copytree(data, tmp_path / "copy", copy_function=shutil.copy)
    assert list_clips(tmp_path / "copy" / name).fingerprint == original.fingerprint


def test_a_folder_for_indexes_that_cannot_be_written_is_a_warning(data, monkeypatch):
    monkeypatch.setenv("KATOK_INDEX_DIR", str(data / "paths.csv/indexes"))
    with pytest.warns(KatokWarning, match="KATOK_INDEX_DIR"):
        assert len(listed(data / "videos")) == 2


@pytest.mark.parametrize("kept", [0, 20, -20])
def test_an_index_that_is_cut_short_is_made_again(data, indexes, builds, kept):
    expected = listed(data / "videos")
    (file,) = indexes.iterdir()
    file.write_bytes(file.read_bytes()[:kept])
    assert listed(data / "videos") == listed(data / "videos") == expected
    assert len(builds) == 2


def test_an_index_with_a_changed_byte_is_made_again(data, indexes, builds):
    expected = listed(data / "paths.csv")
    (file,) = indexes.iterdir()
    stored = bytearray(file.read_bytes())
    stored[-1] ^= 1
    file.write_bytes(stored)
    builds.clear()
    with pytest.raises(ValueError, match="damaged"):
        _index_file.read_index(file, verify=True)
    assert listed(data / "paths.csv") == expected
    assert builds


def test_a_shard_that_is_cut_between_members_is_reported(tmp_path):
    write_shard(tmp_path / "0.tar", {f"{number}.mp4": b"x" for number in range(3)})
    os.truncate(tmp_path / "0.tar", 2048)
    with pytest.warns(KatokWarning, match="its end is missing"):
        assert len(listed(tmp_path / "0.tar")) == 2


def test_only_the_last_two_indexes_of_a_set_are_kept(data, indexes):
    for number in range(4):
        touch(data, f"videos/{number}.mp4")
        assert len(listed(data / "videos")) == 3 + number
        time.sleep(CLOCK_STEP)
    assert len(list(indexes.iterdir())) == 2


def test_a_small_set_leaves_no_index(data, indexes, monkeypatch):
    monkeypatch.setattr(_indexing, "_STORED_CLIPS", 3)
    monkeypatch.setattr(_indexing, "_STORED_SECONDS", 60)
    assert len(listed(data / "videos")) == 2
    assert not list(indexes.iterdir())


def test_many_folders_and_shards_keep_their_order(tmp_path):
    videos = [f"{top}/{folder:02}/a.mp4" for top in "AB" for folder in range(40)]
    touch(tmp_path, *videos)
    members = []
    for number in range(12):
        shard = {f"{n}.mp4": b"" for n in range(12 - number)} | {"0.cls": b"C"}
        write_shard(tmp_path / f"{number:02}.tar", shard)
        members += [(f"{number:02}.tar/{n}.mp4", None if n else "C") for n in range(12 - number)]
    assert listed(tmp_path) == [(name, name[0]) for name in videos] + members


@pytest.mark.parametrize(
    ("suffix", "line"),
    [
        ("csv", "{0}/{1:020}.mp4,c{0}"),
        ("txt", "{0}/{1:020}.mp4 c{0}"),
        ("jsonl", '{{"path": "{0}/{1:020}.mp4", "label": "c{0}"}}'),
    ],
)
def test_a_later_start_and_a_worker_hold_nothing_for_each_clip(tmp_path, suffix, line):
    count = 6000
    path = tmp_path / f"list.{suffix}"
    path.write_text("\n".join(line.format(number % 7, number) for number in range(count)))
    touch(tmp_path, f"0/{0:020}.mp4")
    assert listed(path) == [(f"{n % 7}/{n:020}.mp4", f"c{n % 7}") for n in range(count)]

    tracemalloc.start()
    share = list_clips(path).clips[1::2]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10 * count
    sent = pickle.dumps(share)
    assert len(sent) < 1000
    assert pickle.loads(sent)[-1] == share[-1] == list_clips(path).clips[count - 1]


def test_a_drawn_set_of_any_size_opens_at_once():
    assert list_clips(f"drawn:blanks:{10**12}").clips[-1].name == f"blanks-{10**12 - 1}"


def test_long_work_shows_its_progress_in_a_log_too(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_LOG_SECONDS", 0.01)
    written = ""
    with progress("indexing [a]", None, log=True) as advance:
        advance(1200, "shard 1 of 2")
        deadline = time.monotonic() + 30
        while "shard" not in written and time.monotonic() < deadline:
            time.sleep(0.01)
            written += capsys.readouterr().err
    assert "indexing [a]: 1,200, shard 1 of 2" in written
