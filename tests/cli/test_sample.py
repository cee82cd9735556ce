import pytest
import torch

from katok import read_video
from tests.support import katok, small_tokenizer, write_clip
from tests.train.cluster import katok_on_two_ranks

QUICK = "--solver", "euler", "--steps", 4, "--json"


def test_it_writes_videos_masks_trajectories_and_slices(tmp_path):
    extras = "--mask-video", "--trajectory", "--slices", 18, 24, 30
    result = katok(
        "sample",
        "--class",
        "red-moving",
        2,
        "--tokens",
        25,
        "-n",
        3,
        "-o",
        tmp_path,
        *extras,
        *QUICK,
    ).json()
    assert [(row["class"], row["tokens"]) for row in result["videos"]] == [
        ("red-moving", 25),
        ("blue-still", 25),
        ("red-moving", 25),
    ]
    assert (result["evaluations"], result["prior_evaluations"]) == (4, 4)
    assert read_video(tmp_path / "blue-still_00001.mp4").shape == (3, 16, 64, 64)
    assert (
        read_video(tmp_path / "blue-still_00001_mask.mp4")[0, 4::8, 8::16, 8:64:16] > 0
    ).sum() == 23
    assert read_video(tmp_path / "blue-still_00001_trajectory.png").shape[2:] == (5 * 64, 4 * 64)
    assert read_video(tmp_path / "red-moving_slices.png").shape[2:] == (2 * 64, 3 * 64)


def test_a_token_files_mask_can_be_given(tmp_path):
    tokens = katok(
        "encode", write_clip(tmp_path / "a.mp4", 16, 64), "-o", tmp_path / "a.katok", "--json"
    ).json()["tokens"]
    result = katok(
        "sample", "--class", 0, "--mask-from", tmp_path / "a.katok", "-o", tmp_path, *QUICK
    ).json()
    assert (result["tokens"], result["prior_evaluations"]) == (tokens, 0)


@pytest.mark.slow
def test_two_ranks_write_the_same_videos_as_one(tmp_path):
    command = "sample", "-n", 5, "--batch", 2, "--seed", 3, *QUICK, "-o"
    alone = katok(*command, tmp_path / "one").json()
    shared = katok_on_two_ranks(*command, tmp_path / "two").json()
    assert alone["videos"] == shared["videos"]
    for row in alone["videos"]:
        torch.testing.assert_close(
            *(read_video(tmp_path / run / row["file"]) for run in ("one", "two")), atol=0.1, rtol=0
        )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--tokens 2", "above the 2 registers"),
        ("--tokens 20 35", "at most 34"),
        ("--slices 1", "above the 2 registers"),
        ("--class red-movin", "did you mean red-moving"),
        ("--model other", "does not match"),
        ("--generator tiny", "not a katok-generator"),
        ("--fps 0", "fps"),
    ],
)
def test_a_wrong_request_gets_one_line_and_writes_nothing(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    small_tokenizer(latent_channels=64).save_pretrained("other")
    katok("sample", *arguments.split(), *QUICK).refused(cause)
    assert not (tmp_path / "samples").exists()
