"""For any file, the count, the rate and every start agree with a read from the beginning."""

import av
import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from katok import read_video
from katok.data import ClipSampler, DataConfig, list_clips
from katok.video import Selection, open_source
from katok.video._container import Container
from tests.video import making
from tests.video.making import RATE, coding_options, encode, number_of, packets_of, remux

pytestmark = pytest.mark.filterwarnings("error::katok.KatokWarning")

SMALL = (16, 16)
LENGTH = 28
CONTAINERS = {  # each codec is encoded into its first
    "libx264": ["ts", "mp4", "mkv", "flv", "avi", "h264"],
    "libx265": ["mkv", "mp4", "ts", "hevc"],
    "mpeg2video": ["mkv", "ts", "mp4", "vob", "avi"],
    "mpeg4": ["mkv", "mp4", "avi"],
    "libvpx-vp9": ["webm", "mp4"],
    "libvpx": ["webm", "ivf"],
}
STAMPS = {"kept": list, "of decoding": making.in_decoding_order, "closed up": making.without_gaps}


def assert_every_start_agrees(path, count, rate=RATE):
    with open_source(path) as source:
        assert source.count == count
        whole = Selection(SMALL).read(source)
        assert whole.shape[1] == count
        for start in range(1, count):
            part = Selection(SMALL, min(2, count - start), start).read(source)
            assert torch.equal(part, whole[:, start : start + 2]), start
        if rate is not None:
            assert source.rate(0, count) == rate
    return whole


def numbers(path, **options):
    return [number_of(frame) for frame in read_video(path, **options).unbind(1)]


@pytest.fixture(scope="module")
def encoded(tmp_path_factory):
    """Encodes moving frames once for each way of coding them."""
    folder = tmp_path_factory.mktemp("encoded")

    def encoded(codec, *shape):
        path = folder / f"{codec}{shape}.{CONTAINERS[codec][0]}"
        if not path.exists():
            encode(path, making.moving_frames(LENGTH), codec, coding_options(codec, *shape))
        return path

    return encoded


@st.composite
def files(draw, encoded, folder):
    """A stream that is cut, stamped and remuxed in any way, and whether it has a gap in time."""
    codec = draw(st.sampled_from(list(CONTAINERS)))
    shape = [draw(st.sampled_from([6, 9]))]
    if not codec.startswith("libvpx"):
        shape += [draw(st.sampled_from([2, 3, 0])), draw(st.booleans())]
    original = encoded(codec, *shape)
    packets = packets_of(original)
    second_key = [number for number, packet in enumerate(packets) if packet.is_key][1]
    first = draw(st.sampled_from([0, second_key]) | st.integers(1, 12))
    stop = draw(st.just(LENGTH) | st.integers(22, LENGTH))
    stamps = draw(st.sampled_from(list(STAMPS)))
    suffix = draw(st.sampled_from(CONTAINERS[codec]))
    hidden = draw(st.integers(0, 7)) if suffix == "mp4" else 0  # by an edit list
    kept = STAMPS[stamps](packets[first:stop])
    path = remux(original, folder / f"a.{suffix}", kept, first=-hidden)
    return path, stop < LENGTH or first not in (0, second_key)


def check_any_file(data, encoded, folder):
    path, may_have_gap = data.draw(files(encoded, folder))
    count = making.plain_count(path)
    assume(count >= 4)
    whole = assert_every_start_agrees(path, count, None if may_have_gap else RATE)

    sampler = ClipSampler(list_clips(path), DataConfig(shapes=((4, *SMALL),)), seed=0)
    batch = sampler.share(batch=6, rank=0, ranks=1, step=0)
    assert not batch.skipped
    runs = whole.unfold(1, 4, 1).permute(1, 0, 4, 2, 3)
    assert all(any(torch.equal(clip, run) for run in runs) for clip in batch.pixels)


@settings(max_examples=12)
@given(data=st.data())
def test_every_start_equals_the_whole_read_and_no_draw_is_refused(encoded, tmp_path_factory, data):
    check_any_file(data, encoded, tmp_path_factory.mktemp("file"))


@pytest.mark.slow
@settings(max_examples=200)
@given(data=st.data())
def test_every_start_of_many_more_files(encoded, tmp_path_factory, data):
    check_any_file(data, encoded, tmp_path_factory.mktemp("file"))


@pytest.mark.parametrize("suffix", ["ts", "mkv", "mp4", "h264"])
@pytest.mark.parametrize(
    "as_fields", [[True] * 20, [False] * 7 + [True, True, False] * 4 + [True]], ids=["all", "some"]
)
def test_two_fields_are_one_frame(tmp_path, suffix, as_fields):
    path = making.field_pictures(tmp_path / f"a.{suffix}", as_fields)
    assert_every_start_agrees(path, 20)
    assert numbers(path, start=10, frames=2) == [10, 11]


def test_fields_that_are_cut_apart(tmp_path):
    path = making.field_pictures(tmp_path / "a.ts", [True] * 20, cut=3)
    count = making.plain_count(path)
    assert_every_start_agrees(path, count, rate=None)
    assert numbers(path, start=count - 9, frames=1) == [11]


@pytest.mark.parametrize(
    ("codec", "shape", "cut"), [("libx264", (8,), 3), ("libx265", (8, 3, True), 5)]
)
def test_what_a_cut_leaves_before_its_first_key_frame_is_not_counted(tmp_path, codec, shape, cut):
    options = coding_options(codec, *shape)
    whole = encode(tmp_path / "whole.mkv", making.numbered_frames(20), codec, options)
    path = remux(whole, tmp_path / "cut.mkv", packets_of(whole)[cut:])
    assert_every_start_agrees(path, 12)
    assert numbers(path, start=6, frames=1) == [14]


@pytest.mark.parametrize("open_groups", [False, True])
def test_b_frames_that_are_stamped_in_the_order_of_decoding(tmp_path, open_groups):
    options = coding_options("libx264", 9, 2, open_groups)
    whole = encode(tmp_path / "whole.mkv", making.numbered_frames(20), options=options)
    path = remux(whole, tmp_path / "a.mp4", making.in_decoding_order(packets_of(whole)))
    assert [numbers(path, start=start, frames=1)[0] for start in range(20)] == list(range(20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*damaged")
@pytest.mark.parametrize("codec", ["libx264", "libx265", "mpeg2video", "mpeg4"])
@pytest.mark.parametrize("lost", [range(2, 5), range(4, 11)], ids=str)
def test_a_piece_that_is_lost_from_the_middle(encoded, tmp_path, codec, lost):
    whole = encoded(codec, 9, 3, True)
    packets = [packet for number, packet in enumerate(packets_of(whole)) if number not in lost]
    path = remux(whole, tmp_path / "a.mkv", packets)
    assert_every_start_agrees(path, making.plain_count(path), rate=None)


@pytest.mark.parametrize("b_frames", [0, 2])
@pytest.mark.parametrize("firsts", [(10, 10), (500, 10), (20, 10)], ids=str)
def test_joined_files_whose_clock_turns_back(tmp_path, b_frames, firsts):
    options = coding_options("libx264", 5, b_frames)
    whole = encode(tmp_path / "whole.ts", making.numbered_frames(20), options=options)
    halves = (packets_of(whole)[:10], packets_of(whole)[10:])
    with (tmp_path / "a.mpg").open("wb") as joined:
        for half, first in zip(halves, firsts, strict=True):
            joined.write(remux(whole, tmp_path / "half.mpg", half, first=first).read_bytes())
    assert_every_start_agrees(tmp_path / "a.mpg", 20)
    assert numbers(tmp_path / "a.mpg", start=12, frames=1) == [12]


def test_a_read_that_runs_on_into_wrong_stamps_gives_the_right_frames(tmp_path):
    options = coding_options("libx264", 5, 2)
    whole = encode(tmp_path / "whole.mkv", making.numbered_frames(20), options=options)
    packets = packets_of(whole)
    packets[10:] = making.in_decoding_order(packets)[10:]
    assert numbers(remux(whole, tmp_path / "a.mp4", packets), start=6) == list(range(6, 20))


@pytest.mark.parametrize("codec", ["libx264", "mpeg4"])
def test_packets_that_falsely_claim_to_be_key_frames(encoded, tmp_path, codec):
    whole = encoded(codec, 9, 0, False)
    packets = [packet._replace(is_key=True) for packet in packets_of(whole)]
    assert_every_start_agrees(remux(whole, tmp_path / "a.mp4", packets), LENGTH)


def test_gradual_refresh_has_no_frame_to_start_from(tmp_path):
    options = {"x264-params": "keyint=8:intra-refresh=1:ref=1:bframes=0"}
    path = encode(tmp_path / "a.mp4", making.moving_frames(LENGTH), options=options)
    assert_every_start_agrees(path, LENGTH)


def test_divx_packets_that_hold_two_pictures_or_none(encoded, tmp_path):
    whole = encoded("mpeg4", 9, 0, False)
    packets = packets_of(whole)
    packets[5] = packets[5]._replace(data=packets[5].data + packets.pop(6).data)
    packets.insert(12, packets[12]._replace(data=b"\0\0\1\xb6\x51\x4f", is_key=False))
    path = remux(whole, tmp_path / "a.avi", making.in_decoding_order(packets))
    assert_every_start_agrees(path, making.plain_count(path), rate=None)
    assert making.plain_count(path) < len(packets)


@pytest.mark.parametrize("name", ["a.avi", "a.mov"])
def test_a_palette_is_kept_across_a_seek(tmp_path, name):
    palette = np.full((256, 4), 255, np.uint8)
    palette[:, 1:] = np.arange(256)[::-1, None]
    indices = [np.full((32, 32), 10 * number, np.uint8) for number in range(20)]
    frames = [av.VideoFrame.from_ndarray((picture, palette), "pal8") for picture in indices]
    path = encode(tmp_path / name, frames, "rawvideo", pix_fmt="pal8")
    whole = assert_every_start_agrees(path, 20)
    assert whole[0, :, 0, 0].tolist() == pytest.approx(range(255, 55, -10), abs=1)


@pytest.fixture
def decoded(monkeypatch):
    """The packets that reach the decoder, beyond those that give a file's first frame."""
    packets = []
    decode = Container._decode_packet

    def counting(self, decoder, packet):
        packets.append(packet)
        return decode(self, decoder, packet)

    monkeypatch.setattr(Container, "_decode_packet", counting)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    return packets


@pytest.mark.parametrize("open_groups", [False, True])
@pytest.mark.parametrize(
    ("codec", "suffix"),
    [(codec, suffix) for codec in CONTAINERS for suffix in CONTAINERS[codec][:2]],
)
def test_a_well_formed_file_decodes_only_from_the_key_frame(
    encoded, tmp_path, decoded, codec, suffix, open_groups
):
    whole = encoded(codec, 6, 2, open_groups)
    with open_source(remux(whole, tmp_path / f"a.{suffix}", packets_of(whole))) as source:
        assert not decoded
        Selection(frames=1, start=22).read(source)
    assert 0 < len(decoded) <= 10  # a group of 6, and what is held back for reordering


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts"])
def test_frames_before_the_start_that_no_other_needs_are_not_decoded(
    encoded, tmp_path, decoded, suffix
):
    whole = encoded("libx264", LENGTH, 3, False)
    path = remux(whole, tmp_path / f"a.{suffix}", packets_of(whole))
    with open_source(path) as source:
        Selection(frames=1, start=21).read(source)
    assert len(decoded) <= 17  # of 22, and what is held back for reordering
    assert_every_start_agrees(path, LENGTH)


@pytest.mark.parametrize("paired", [False, True])
def test_camcorder_video_is_counted_and_sought_without_decoding_it_all(tmp_path, decoded, paired):
    path = making.field_pictures(tmp_path / "a.mp4", [True] * 20, paired=paired)
    assert numbers(path, start=16, frames=1) == [16]
    assert len(decoded) <= 6
