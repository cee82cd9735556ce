"""Training on a GPU."""

import pytest
import torch
from safetensors.torch import load_file

from katok._base import Ranks, checked_device
from tests.gpu.support import assert_near, cached_latents, in_each_precision
from tests.support import katok
from tests.train.runs import first_step, generator_settings, tokenizer_settings

# At this temperature no mask is near the floor, where a last bit would decide whether a token stays.
SMOOTH = ("device=cuda", "batch=2", "gate.tau=[4,4]")


def settings_for(name, folder, frozen=None):
    if name.startswith("stage"):
        return tokenizer_settings(folder / "run", frozen, *SMOOTH)
    return generator_settings(folder / "run", cached_latents(folder), "device=cuda")


def assert_step_is_the_references(name, settings, tolerance):
    """The loss, and the gradient as one vector."""
    ranks = Ranks(checked_device("cuda"))
    found = first_step(name, [*settings, "backend=triton"], ranks)
    exact = ["backend=reference", "precision=fp32", "compile=false"]
    expected = first_step(name, [*settings, *exact], ranks)
    assert_near(found["values"]["loss"], expected["values"]["loss"], tolerance)
    ours, truth = (
        torch.cat([step["gradients"][key].flatten() for key in expected["gradients"]])
        for step in (found, expected)
    )
    assert_near(ours, truth, tolerance)


@pytest.mark.parametrize("name", ["stage1", "ucf101-cascaded"])
@in_each_precision(("precision", "tolerance"), ("fp32", 5e-3), ("bf16", 0.1))
def test_a_step_gives_the_references_gradients(gpu, name, precision, tolerance, tmp_path):
    settings = [*settings_for(name, tmp_path), f"precision={precision}"]
    assert_step_is_the_references(name, settings, tolerance)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["stage2", "ucf101-cascaded"])
def test_so_does_a_compiled_and_checkpointed_step(name, tmp_path):
    changes = ["precision=bf16", "compile=true", "activation_checkpointing=true"]
    assert_step_is_the_references(name, [*settings_for(name, tmp_path), *changes], 0.1)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["stage1", "stage2", "stage3"])
def test_each_stage_trains_in_bfloat16_with_its_frozen_networks(name, frozen_networks, tmp_path):
    settings = settings_for(name, tmp_path, frozen_networks)
    outcome = katok("train", name, *settings, "precision=bf16", "steps=3", "max_skipped_steps=1")
    assert outcome.status == 0, outcome.err
    assert all(
        x.isfinite().all() for x in load_file(tmp_path / "run/model/model.safetensors").values()
    )


@pytest.mark.gpu
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    settings = [*settings_for("ucf101-joint", tmp_path), "precision=bf16", "ema_decay=0"]

    def weights_after(name, *stops):
        for steps in stops:
            options = (f"output={tmp_path / name}", f"steps={steps}")
            outcome = katok("train", "ucf101-joint", *settings, *options)
            assert outcome.status == 0, outcome.err
        return load_file(tmp_path / name / "model/model.safetensors")

    halfway = weights_after("resumed", 1)
    resumed = weights_after("resumed", 3)
    unbroken = weights_after("unbroken", 3)
    name = max(unbroken, key=lambda name: float((unbroken[name] - halfway[name]).float().norm()))
    assert not torch.equal(unbroken[name], halfway[name])
    assert_near(resumed[name] - halfway[name], unbroken[name] - halfway[name], 0.02)
