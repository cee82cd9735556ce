import hashlib
import json

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file

from katok import InputError, encode_video
from katok.codec._token_file import TokenFile
from tests.support import small_tokenizer, write_clip


@pytest.fixture(scope="module", params=[32, 8])
def sound(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("tokens")
    encode_video(
        write_clip(folder / "in.mp4", 11, 40),
        folder / "sound.katok",
        small_tokenizer(),
        bits=request.param,
    )
    return folder / "sound.katok"


def contents(path):
    file = TokenFile(path)
    return file.header, [
        (w.frames, t.values.tolist(), t.mask.tolist()) for w in file.windows() for t in w.tiles
    ]


def test_it_is_safetensors_that_holds_only_the_kept_tokens(sound):
    tensors = load_file(sound)
    file = TokenFile(sound)
    tiles = [tile for window in file.windows() for tile in window.tiles]
    assert len(tiles) == 2 * 4
    scales = (
        tensors["scales"].float().repeat_interleave(tensors["counts"], dim=0)
        if file.bits == 8
        else 1
    )
    assert torch.equal(tensors["values"] * scales, torch.cat([tile.values for tile in tiles]))
    assert tensors["counts"].tolist() == [2 + int(tile.mask.sum()) for tile in tiles]
    assert file.token_count < file.max_tokens


@settings(max_examples=150)
@given(st.data())
def test_a_damaged_file_is_refused_or_reads_the_same(sound, data):
    original = sound.read_bytes()
    at = data.draw(st.integers(0, 800) | st.integers(0, len(original) - 1))
    removed = data.draw(st.sampled_from([0, 1, 1, 1, 8, len(original)]))
    inserted = data.draw(
        st.binary(min_size=min(removed, 8), max_size=max(1, min(removed, 8)))
        | st.sampled_from([b"", b"9", b" "])
    )
    damaged = sound.with_name("damaged.katok")
    damaged.write_bytes(original[:at] + inserted + original[at + removed :])
    try:
        assert contents(damaged) == contents(sound)
    except InputError as error:
        assert "damaged.katok" in str(error)


def forged(sound, metadata=None, layout=None, **header):
    """With other declarations, and a checksum that fits them."""
    original = sound.read_bytes()
    start = 8 + int.from_bytes(original[:8], "little")
    table = json.loads(original[8:start])
    with safe_open(sound, "np") as file:
        values = json.loads(file.metadata()["header"]) | header
    text = json.dumps(values | {"layout": values["layout"] | (layout or {})})
    checksum = hashlib.sha256(text.encode() + original[start:]).hexdigest()
    table["__metadata__"] |= {"header": text, "sha256": checksum} | (metadata or {})
    encoded = json.dumps(table).encode()
    path = sound.with_name("forged.katok")
    path.write_bytes(len(encoded).to_bytes(8, "little") + encoded + original[start:])
    return path


def test_a_file_of_equal_tiles_has_no_key_that_earlier_releases_lack(sound):
    with safe_open(sound, "np") as file:
        layout = json.loads(file.metadata()["header"])["layout"]
    assert list(layout) == ["height", "width", "piece", "overlap", "frame_step"]


def test_the_forging_itself_is_sound(sound):
    assert contents(forged(sound)) == contents(sound)


@pytest.mark.parametrize(
    "changes",
    [
        {"frames": 10**12},
        {"frames": 9_000_000},
        {"frames": 0},
        {"fps": [24, 0]},
        {"latent_channels": 4},
        {"patch": [0, 8, 8]},
        {"layout": {"height": 10**6}},
        {"layout": {"piece": [8, 2**20, 2**20]}},
        {"layout": {"overlap": [8, 4, 4]}},
        {"layout": {"frame_step": 0}},
        {"layout": {"last_tile": [8, 24]}},
        {"layout": {"last_tile": [24, 32]}},
        {"layout": {"last_tile": [23, 24]}},
    ],
    ids=str,
)
def test_declared_sizes_past_the_limits_or_the_data_are_refused(sound, changes):
    with pytest.raises(InputError, match="damaged"):
        TokenFile(forged(sound, **changes))


def test_a_newer_version_says_so(sound):
    with pytest.raises(InputError, match="newer katok"):
        TokenFile(forged(sound, {"version": "4"}))
