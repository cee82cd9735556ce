import copy
import json

import pytest
import torch

from katok.train._config import OptimizerConfig
from katok.train._optimizer import Optimizer
from katok.train._recipe import Network
from katok.train.generator._data import balance
from tests.train.cluster import succeed
from tests.train.runs import (
    engine_for,
    first_step,
    generator_settings,
    grid_settings,
    tokenizer_settings,
)


def assert_same_step(found, expected, tolerance=1e-4):
    """Each gradient within `tolerance` of its own length."""
    torch.testing.assert_close(found["values"], expected["values"], rtol=tolerance, atol=0)
    assert found["gradients"].keys() == expected["gradients"].keys()
    for name, gradient in expected["gradients"].items():
        assert (found["gradients"][name] - gradient).norm() <= tolerance * gradient.norm(), name


def curve(engine, steps, *, fixed):
    batches = iter(engine.recipe.steps(0))
    parts = next(batches).parts
    return [
        engine.step(parts if fixed or not step else next(batches).parts, step)
        for step in range(steps)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stage1", "stage2", "stage3", "no-video-lpips"])
def test_each_stage_lowers_its_loss_on_a_fixed_batch(name, frozen_networks, tmp_path):
    shapes = ["data.shapes=[[8,32,48],[12,32,32]]"] if name == "stage2" else []
    steps = curve(
        engine_for(name, tokenizer_settings(tmp_path, frozen_networks, "batch=2", *shapes)),
        10,
        fixed=True,
    )
    for term in ("loss", "l1", "alignment", *["discriminator"] * (name == "stage3")):
        assert steps[-1][term] < steps[0][term], term


@pytest.mark.parametrize(
    "name", ["no-registers", "no-soft-attention-mask", "no-gumbel-softmax", "image16"]
)
def test_the_other_ablations_and_the_image_models_train(name, frozen_networks, tmp_path):
    changes = {
        "no-registers": ["model.registers=0"],
        "image16": ["model={patch: [1,8,8], decoder_patch: [1,8,8]}", "data.shapes=[[1,32,32]]"],
    }.get(name, [])
    steps = curve(
        engine_for(
            name,
            tokenizer_settings(
                tmp_path, frozen_networks, "batch=2", "loss.video_lpips=0", *changes
            ),
        ),
        6,
        fixed=True,
    )
    assert steps[-1]["loss"] < steps[0]["loss"]


def test_the_loss_is_the_weighted_sum_of_the_papers_terms(frozen_networks, tmp_path):
    engine = engine_for(
        "stage3",
        tokenizer_settings(tmp_path, frozen_networks, "loss.ramp=[10,30]", "gan.ramp_steps=60"),
    )
    terms = {
        name: float(value)
        for name, value in engine.gradients(next(iter(engine.recipe.steps(0))).parts, 15).items()
    }
    weights = {
        "l1": 1,
        "video_lpips": 0.1,
        "sparsity": 0.01 / 4,
        "kl": 1e-7 / 4,
        "alignment": 0.5,
        "adversarial": 0.1 / 4,
    }
    assert terms["loss"] == pytest.approx(
        sum(weight * terms[name] for name, weight in weights.items()), rel=1e-6
    )
    assert terms["discriminator_loss"] == pytest.approx(
        (terms["discriminator"] + terms["r1"] + terms["r2"]) / 4
    )


def test_latent_noise_mixes_the_gated_latents_with_its_draws(tmp_path):
    model = (
        engine_for("stage1", tokenizer_settings(tmp_path))
        .recipe.networks["autoencoder"]
        .module.tokenizer
    )
    given = []
    model.decoder.input.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0]))
    draws = torch.randn(1, 34, 8)
    out = model(torch.randn(1, 3, 8, 32, 32), 1.0, latent_noise=(torch.tensor([0.2]), draws))
    torch.testing.assert_close(
        given[0], (0.8 * out.mask[..., None] * out.latents + 0.2 * draws)[out.mask > 0]
    )


@pytest.mark.slow
def test_training_on_the_kernels_follows_the_references_loss_curve(tmp_path):
    ours, reference = (
        torch.stack(
            [
                step["loss"]
                for step in curve(
                    engine_for("stage1", tokenizer_settings(tmp_path, None, f"backend={backend}")),
                    30,
                    fixed=False,
                )
            ]
        )
        for backend in ("cpu", "reference")
    )
    assert ours[-1] < 0.6 * ours[0]
    torch.testing.assert_close(ours, reference, rtol=5e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["micro_batch=3", "activation_checkpointing=true"])
def test_accumulation_and_checkpointing_change_no_gradient(change, tmp_path):
    plain = tokenizer_settings(tmp_path, None, "activation_checkpointing=false")
    assert_same_step(first_step("stage1", [*plain, change]), first_step("stage1", plain))


@pytest.mark.slow
def test_two_fsdp_ranks_give_one_processs_losses_and_gradients(frozen_networks, latents, tmp_path):
    from_video = (
        "drawn:shapes:8",
        f"tokenizer={latents / 'model'}",
        "data.shapes=[[8,32,32]]",
        "statistics_clips=8",
    )
    in_groups = ("sharding=groups", "model.content.depth=5", "micro_batch=1")
    exact = [
        ("stage1", tokenizer_settings(tmp_path, frozen_networks, "gate.tau=[0.1,0.1]")),
        (
            "stage1",
            tokenizer_settings(
                tmp_path, None, "shard_ranks=1", "micro_batch=1", "model.registers=0"
            ),
        ),
        ("ucf101-naive", generator_settings(tmp_path, latents / "cache", "sharding=blocks")),
        ("ucf101-joint", generator_settings(tmp_path, latents / "cache", *in_groups)),
        ("ucf101-cascaded", generator_settings(tmp_path, latents / "cache")),
        ("stage1", tokenizer_settings(tmp_path, None, "sharding=groups", "model.decoder_layers=6")),
        ("tiny-v2-first", grid_settings(tmp_path)),
        ("sky-cascaded", generator_settings(tmp_path, *from_video, "micro_batch=1")),
        # A finite difference of 1e-3 magnifies rounding a thousandfold, so it is compared at a larger step.
        (
            "stage3",
            tokenizer_settings(tmp_path, frozen_networks, "micro_batch=1", "gan.epsilon=0.3"),
        ),
    ]
    rounded = [
        (
            "stage3",
            tokenizer_settings(tmp_path, frozen_networks, "precision=bf16", "gate.tau=[2,2]"),
        ),
        (
            "stage3",
            tokenizer_settings(
                tmp_path, frozen_networks, "precision=bf16", "gate.tau=[2,2]", "sharding=replicate"
            ),
        ),
        ("ucf101-cascaded", generator_settings(tmp_path, latents / "cache", "precision=bf16")),
        (
            "ucf101-cascaded",
            generator_settings(tmp_path, latents / "cache", "precision=bf16", "sharding=blocks"),
        ),
    ]
    said = succeed("tests.train.runs", tmp_path / "steps.pt", json.dumps(exact + rounded), ranks=2)
    assert "FSDP2" not in said  # it has nothing to warn of
    steps = torch.load(tmp_path / "steps.pt")
    assert steps[0]["tokens"][0] != steps[0]["tokens"][1]
    for found, (name, settings) in zip(steps, exact, strict=False):
        expected = first_step(name, settings)
        assert_same_step(found, expected)
        if name == "tiny-v2-first":  # Muon needs each whole matrix
            torch.testing.assert_close(found["weights"], expected["weights"], atol=2e-5, rtol=0)
    for found, (name, settings) in zip(steps[len(exact) :], rounded, strict=True):
        expected = first_step(name, [*settings, "precision=fp32"])["values"]
        assert found["values"]["loss"] != expected["loss"]
        for term in ("loss", "gradient_norm"):
            torch.testing.assert_close(found["values"][term], expected[term], rtol=0.05, atol=0)


@pytest.mark.slow
def test_hybrid_sharding_on_four_ranks_gives_the_same(tmp_path):
    settings = tokenizer_settings(tmp_path, None, "shard_ranks=2")
    jobs = json.dumps([("stage1", settings)])
    said = succeed("tests.train.runs", tmp_path / "steps.pt", jobs, ranks=4)
    assert "FSDP2" not in said  # it has nothing to warn of
    assert_same_step(torch.load(tmp_path / "steps.pt")[0], first_step("stage1", settings))


def test_the_optimiser_is_adamw_with_clipping_groups_and_an_ema():
    ours = torch.nn.Linear(5, 3)
    theirs = copy.deepcopy(ours)
    average = copy.deepcopy(ours.state_dict())
    config = OptimizerConfig(
        weight_decay=0.1, clip_norm=0.5, lr_scales={"bias": 3}, weight_decays={"b*": 0}
    )
    optimizer = Optimizer(Network(ours, config), ema=True)
    groups = [{"params": [theirs.weight]}, {"params": [theirs.bias], "lr": 0.03, "weight_decay": 0}]
    adamw = torch.optim.AdamW(groups, lr=0.01, weight_decay=0.1)
    for size, skip in ((1, 0), (1e-3, 0), (torch.nan, 1), (3, 0)):
        x = size * torch.randn(4, 5)
        for layer in (ours, theirs):
            layer.zero_grad()
            (size * layer(x).square().sum()).backward()
        optimizer.step(0.01, optimizer.squared_norm().sqrt(), torch.tensor(float(skip)), 0.9)
        if not skip:
            torch.nn.utils.clip_grad_norm_(theirs.parameters(), 0.5)
            adamw.step()
            average = {
                name: 0.9 * average[name] + 0.1 * weight
                for name, weight in theirs.state_dict().items()
            }
    torch.testing.assert_close(
        (ours.state_dict(), dict(optimizer.averaged())), (theirs.state_dict(), average)
    )


@pytest.mark.parametrize("shape", [(24, 24), (16, 48), (48, 16)])
def test_muon_is_pytorchs_and_skips_a_bad_step(shape):
    ours = torch.nn.Linear(shape[1], shape[0])
    theirs = copy.deepcopy(ours)
    optimizer = Optimizer(
        Network(ours, OptimizerConfig(weight_decay=0.1, clip_norm=0, muon=("*",))), ema=False
    )
    references = (
        torch.optim.Muon([theirs.weight], 0.02, 0.1),
        torch.optim.AdamW([theirs.bias], 0.02, weight_decay=0.1),
    )
    start = ours.weight.detach().clone()
    for skip in (0, 1, 0, 0):
        for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            other.grad = torch.randn_like(other)
            mine.grad = other.grad * (torch.nan if skip else 1)
        optimizer.step(0.02, optimizer.squared_norm().sqrt(), torch.tensor(float(skip)), 0)
        for reference in () if skip else references:
            reference.step()
    torch.testing.assert_close(ours.bias, theirs.bias)
    assert (ours.weight - theirs.weight).norm() < 0.03 * (
        theirs.weight - start
    ).norm()  # PyTorch's is in bfloat16


def test_tokens_are_balanced_across_ranks():
    counts = torch.randint(200, 515, (256,)).tolist()
    hands = balance(counts, 8)
    loads = [sum(counts[sample] for sample in hand) for hand in hands]
    assert sorted(sample for hand in hands for sample in hand) == list(range(256))
    assert {len(hand) for hand in hands} == {32}
    assert max(loads) < 1.002 * min(loads)
