import shutil

import pytest
import torch
from safetensors.torch import load_file

from katok import KATok, load_generator
from katok._base import Ranks
from katok.cli._eval_generation import Arguments
from katok.generator import Sampler, predicted_masks
from katok.generator._sit import SiT
from tests.evaluate.conftest import NAMES
from tests.support import katok
from tests.train.cluster import katok_on_two_ranks
from tests.train.runs import generator_settings


@pytest.fixture
def command(scripted, tmp_path):
    options = (
        "--i3d",
        scripted / "i3d.pt",
        "--feature-cache",
        tmp_path / "features",
        "--solver",
        "euler",
        "--steps",
        6,
    )
    return "eval", "generation", *options, "--json"


@pytest.mark.slow
def test_gfvd_and_the_mask_analyses_order_as_they_should(command):
    result = katok(
        *command, "drawn:shapes:96", "--samples", 96, "--mask-fvd", "--flips", 0, 0.4
    ).json()
    masks = {row["masks"]: row["fvd"] for row in result["mask_fvd"]}
    assert max(masks["true"], masks["predicted"], masks["1% flipped"]) < masks["random"]
    assert max(result["gfvd"], result["flips"][0]["gfvd"]) < result["flips"][1]["gfvd"]
    assert 0 < result["prior_time_share"] < 1


@pytest.mark.slow
def test_two_ranks_agree_with_one_and_real_features_are_cached(command):
    command = *command, "drawn:shapes:9", "--samples", 7, "--batch", 2, "--mask-fvd"
    shared = katok_on_two_ranks(*command).json()
    outcome = katok(*command)
    assert (shared["real_features_cached"], outcome.json()["real_features_cached"]) == (False, True)
    assert "too few samples" in outcome.err
    assert shared["gfvd"] == pytest.approx(outcome.json()["gfvd"], rel=1e-3)
    assert [row["fvd"] for row in shared["mask_fvd"]] == pytest.approx(
        [row["fvd"] for row in outcome.json()["mask_fvd"]], rel=1e-3
    )


def test_gfvd_against_training_time_reads_each_checkpoint(command, tmp_path):
    data = "drawn:shapes:8", "tokenizer=tiny", "data.shapes=[[16,32,32]]", "statistics_clips=8"
    assert (
        katok(
            "train",
            "ucf101-joint",
            *generator_settings(tmp_path / "run", *data, "steps=4", "save_every=2"),
        ).status
        == 0
    )
    options = (
        "--generator",
        tmp_path / "run/model",
        "--checkpoints",
        tmp_path / "run",
        "-o",
        tmp_path / "result.json",
    )
    result = katok(*command, "drawn:shapes:8", "--samples", 8, *options).json()
    early, late = result["checkpoints"]
    assert (early["step"], late["step"]) == (2, 4)
    assert 0 < early["seconds"] < late["seconds"]
    assert early["gfvd"] != late["gfvd"] == pytest.approx(result["gfvd"])
    assert (tmp_path / "result_training_time.png").exists()


def test_real_clips_start_at_random_unless_told_and_each_way_has_its_cache(
    command, clips, tmp_path
):
    folder = tmp_path / "data" / load_generator("tiny-generator").config.class_names[0]
    folder.mkdir(parents=True)
    shutil.copy(clips / NAMES[2], folder)

    def real_features(*options):
        known = set(tmp_path.glob("features/*"))
        result = katok(*command, folder.parent, "--samples", 1, "--steps", 1, *options).json()
        (file,) = set(tmp_path.glob("features/*")) - known
        return result["real_start"], result["resize"], load_file(file)["features"].tolist()

    random = real_features()
    reseeded = real_features("--seed", 1)
    first = real_features("--start", 0)
    assert (random[:2], first[:2]) == (("random", "antialiased"), (0, "antialiased"))
    assert first[2] != random[2] != reseeded[2]
    assert real_features("--resize", "authors")[1] == "authors"


def test_the_masks_fvd_takes_a_set_number_a_side_and_runs_only_the_prior(command, monkeypatch):
    channels = set()
    forward = SiT.forward

    def noting(self, x, *more):
        channels.add(x.shape[1])
        return forward(self, x, *more)

    monkeypatch.setattr(SiT, "forward", noting)
    options = "--mask-fvd", "--mask-clips", 2, "--samples", 0
    result = katok(*command, "drawn:shapes:7", *options).json()
    assert [row["clips"] for row in result["mask_fvd"]] == [2] * 4
    assert channels == {1}
    assert Arguments(data="any").mask_clips == 2048


def test_the_prior_alone_gives_the_masks_of_whole_sampling():
    models = load_generator("tiny-generator"), KATok.from_pretrained("tiny")
    sampler = Sampler(*models, Ranks(torch.device("cpu")), {"solver": "heun", "num_steps": 2}, 5, 2)
    job = torch.tensor([0, 1, 2]), torch.tensor([9, 20, 14])
    whole = [samples.mask for _, samples in sampler.batches(*job)]
    assert torch.equal(torch.cat(list(predicted_masks(sampler, *job))), torch.cat(whole))


def test_what_is_missing_is_said_before_any_work(command, clips):
    katok("eval", "generation", "drawn:shapes:4").refused("i3d_torchscript.pt", "--i3d")
    katok(*command, clips).refused("no class")
    katok(*command, "drawn:shapes:4", "--size", 32).refused("64x64")
