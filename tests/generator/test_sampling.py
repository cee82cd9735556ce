import dataclasses
import math

import numpy as np
import pytest
import torch

from katok import Generator, InputError, KatokWarning, Tokens
from katok._nn._packing import Packing
from katok.generator import GeneratorConfig
from katok.generator._cells import coordinates, nearest_cell
from katok.generator._config import Size
from katok.generator._flow import Flow, Group, Solver
from tests.support import GRID, randomized, small_tokenizer

every_variant = pytest.mark.parametrize("variant", ["naive", "joint", "cascaded"])
QUICK = {"solver": "euler", "num_steps": 3}


def small_generator(variant="cascaded", **changes):
    sizes = {
        "content": Size(32, 2, 2),
        "prior": Size(16, 1, 2),
        "latent_channels": 8,
        "grid": (2, 2, 3),
        "order_rows": 20,
    }
    return randomized(
        Generator(
            GeneratorConfig(
                variant, **{"classes": 2, "class_names": ("cat", "dog")} | sizes | changes
            )
        )
    )


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@every_variant
@pytest.mark.parametrize("cfg_scale", [1.0, 3.0])
def test_a_samples_velocity_is_the_same_alone_and_packed(variant, cfg_scale):
    generator = small_generator(variant)
    inputs = (
        torch.randn(3, 9, generator.config.channels),
        torch.rand(3),
        torch.tensor([1, 0, 1]),
        torch.tensor([4, 9, 3]),
    )
    extra = {"joint": {"t_pos": torch.rand(3)}, "cascaded": {"positions": torch.rand(3, 9, 3)}}.get(
        variant, {}
    )

    def velocity(part):
        return generator.velocity(
            *(x[part] for x in inputs),
            cfg_scale=cfg_scale,
            **{k: x[part] for k, x in extra.items()},
        )

    torch.testing.assert_close(
        torch.cat([velocity(slice(n, n + 1)) for n in range(3)]),
        velocity(slice(3)),
        atol=1e-5,
        rtol=0,
    )


@every_variant
@pytest.mark.parametrize("solver", [pytest.param("dopri5", marks=pytest.mark.slow), "heun"])
def test_the_same_seed_gives_the_same_video(variant, solver):
    generator = small_generator(variant)
    tokenizer = small_tokenizer()
    first, again, other = (
        generator.generate(
            ["dog", 0], [5, 9], tokenizer, solver=solver, num_steps=2, generator=seeded(seed)
        )
        for seed in (1, 1, 2)
    )
    assert first.shape == (2, 3, 8, 16, 24)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_masks_have_the_asked_for_count_and_evaluations_are_counted():
    generator = small_generator()
    calls = []
    generator.content.register_forward_hook(lambda *_: calls.append(1))
    samples = generator.draw([0, 1, 1], [3, 14, 8], solver="heun", num_steps=4)
    assert samples.mask.flatten(1).sum(1).tolist() == [1, 12, 6]
    assert (
        samples.evaluations == samples.prior_evaluations == len(calls) == 8
    )  # guidance is one batch


def test_a_callers_mask_takes_the_priors_place():
    mask = torch.rand(2, 2, 2, 3) < 0.5
    samples = small_generator().draw("cat", mask=mask, previews=3, **QUICK)
    assert torch.equal(samples.mask, mask)
    assert samples.prior_evaluations == 0
    assert torch.equal(
        nearest_cell(samples.positions[0, 2 : samples.counts[0]], (2, 2, 3)),
        mask[0].flatten().nonzero()[:, 0],
    )
    torch.testing.assert_close(samples.previews[-1].latents, samples.latents)


def test_budgets_are_drawn_from_each_classs_counts():
    generator = small_generator(classes=3, class_names=())
    with pytest.raises(InputError, match="no token counts"):
        generator.draw([0])
    clips = [
        Tokens(
            torch.randn(2 + kept, 8),
            torch.tensor([2 + kept]),
            (torch.arange(12) < kept).view(1, 2, 2, 3),
        )
        for kept in (3, 5, 9)
    ]
    generator.statistics.measure(zip(clips, (0, 0, 1), strict=True))
    counts = generator.draw(
        torch.arange(3).repeat_interleave(40), generator=seeded(), **QUICK
    ).counts.view(3, 40)
    assert [set(row.tolist()) for row in counts] == [{5, 7}, {11}, {5, 7, 11}]
    content = torch.cat([clip.values[2:] for clip in clips])
    torch.testing.assert_close(generator.statistics.content_std, content.std(0, correction=0))
    torch.testing.assert_close(
        generator.statistics.register_mean, torch.stack([clip.values[:2] for clip in clips]).mean(0)
    )


def test_an_unconditional_generator_takes_no_labels():
    assert small_generator(classes=0, class_names=()).sample(None, [4, 6], **QUICK)[0].shape == (
        2,
        6,
        8,
    )


def test_the_joint_sampler_takes_the_authors_schedules():
    def sample(generator, *arguments, **options):
        return generator.sample(
            [0], 5, 2.0, 3, *arguments, solver="euler", generator=seeded(), **options
        )[0]

    generator = small_generator("joint")
    shifted = Generator(
        dataclasses.replace(generator.config, content_shift=(0.5, 0.8), position_shift=(1.0, 0.6))
    )
    shifted.load_state_dict(generator.state_dict())
    schedules = {"content_mu": 0.5, "content_sigma": 0.8, "pos_mu": 1.0, "pos_sigma": 0.6}
    assert torch.equal(sample(generator, **schedules), sample(shifted))
    assert torch.equal(sample(generator, *schedules.values()), sample(shifted))
    for name, value in schedules.items():
        assert not torch.equal(sample(generator, **{name: value}), sample(generator))


def test_numpy_arrays_and_scalars_are_taken_for_tensors():
    generator = small_generator()
    tokenizer = small_tokenizer(**GRID)
    expected = generator.draw([1, 0], [5, 9], cfg_scale=2.0, generator=seeded(), **QUICK)
    options = {
        "cfg_scale": np.float32(2),
        "solver": "euler",
        "num_steps": np.int64(3),
        "seq_len": np.int32(9),
    }
    for labels in (np.array([1, 0]), np.array(["dog", "cat"]), [np.int64(1), np.uint8(0)]):
        found = generator.draw(labels, np.array([5, 9], np.uint16), generator=seeded(), **options)
        assert torch.equal(found.latents, expected.latents)
    assert generator.draw(np.int64(1), mask=expected.mask.numpy(), **QUICK).counts.tolist() == [
        5,
        9,
    ]
    arrays = (found.latents.double().numpy(), found.counts.numpy())
    torch.testing.assert_close(
        generator.decode(*arrays, tokenizer, positions=found.positions.numpy()),
        generator.decode(found.latents, found.counts, tokenizer, positions=found.positions),
        atol=1e-4,
        rtol=0,
    )


def test_gradients_reach_the_latents_on_request():
    generator = small_generator()
    latents = torch.randn(1, 6, 8, requires_grad=True)
    assert not generator.decode(latents, [5], small_tokenizer()).requires_grad
    generator.decode(latents, [5], small_tokenizer(), grad=True).square().sum().backward()
    assert latents.grad[0].any(1).tolist() == [True] * 5 + [False]


@pytest.mark.parametrize("changes", [{"latent_positions": True}, GRID], ids=str)
def test_a_tokenizer_that_needs_positions_decodes_as_it_does_itself(changes):
    generator = small_generator()
    tokenizer = small_tokenizer(**changes)
    tokens = tokenizer.encode(torch.randn(2, 3, 8, 16, 24))
    positions = generator.draw(0, mask=tokens.mask, **QUICK).positions
    latents = Packing.of(tokens.counts, "cpu").unpack(tokens.values)
    torch.testing.assert_close(
        generator.decode(latents, tokens.counts, tokenizer, positions=positions),
        tokenizer.decode(tokens),
    )
    with pytest.raises(InputError, match="positions"):
        generator.decode(latents, tokens.counts, tokenizer)
    with pytest.warns(KatokWarning, match="spread evenly"):
        assert small_generator("naive").generate(0, 5, tokenizer, **QUICK).isfinite().all()


def test_cells_and_coordinates_are_inverses():
    cells = torch.arange(12)
    assert coordinates(cells, (1, 3, 4))[[0, 6]].flatten().tolist() == pytest.approx(
        [0, -1, -1, 0, 0, 1 / 3]
    )
    assert torch.equal(nearest_cell(coordinates(cells, (1, 3, 4)), (1, 3, 4)), cells)


@pytest.mark.parametrize(("method", "error"), [("euler", 0.1), ("heun", 2e-3), ("dopri5", 2e-3)])
def test_solvers_solve_a_known_equation(method, error):
    end = Flow(lambda x, times: x, [Group(2)]).solve(torch.ones(1, 2), Solver(method, 20))[-1][1]
    assert (end - math.e).abs().max() < error


def test_fixed_steps_take_each_group_through_its_own_time():
    flow = Flow(
        lambda x, times: 2 * times[None], [Group(1), Group(1, 2.0, 0.3)]
    )  # x = t^2 in each group's time
    states = flow.solve(torch.zeros(1, 2), Solver("heun", 4), stops=3)
    torch.testing.assert_close(states[1][1], torch.tensor([[0.5, 1 / (1 + math.exp(-2))]]) ** 2)
    torch.testing.assert_close(states[2][1], torch.ones(1, 2))
    assert (
        flow.solve(torch.zeros(1, 2), Solver("heun", 4, own_time=False))[-1][1][0, 1] > 100
    )  # the singular rate


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda g: g.sample([0], 2), "above the 2 registers"),
        (lambda g: g.sample([0], 15), "at most 14"),
        (lambda g: g.sample([0], 4.5), "whole number"),
        (lambda g: g.sample([2], 5), "unknown class 2"),
        (lambda g: g.sample(["dot"], 5), "did you mean dog"),
        (lambda g: g.sample(None, 5), "needs a class"),
        (lambda g: g.sample([0, 1], [5, 6, 7]), "2 labels but 3 budgets"),
        (lambda g: g.sample([0], 5, solver="rk4"), "solver"),
        (lambda g: g.sample([0], 5, content_sigma=0), "content_sigma positive"),
        (lambda g: g.generate([0], 5, "tiny"), "must be a KATok"),
        (lambda g: g.sample([0], 5, pos_mu=1), "for a joint generator"),
        (lambda g: g.generate([0], 5, small_tokenizer(latent_channels=4)), "does not match"),
        (
            lambda g: small_generator(tokenizer_hash="0").generate([0], 5, small_tokenizer()),
            "does not match",
        ),
    ],
)
def test_a_wrong_request_names_the_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(small_generator())


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["cascaded", "joint"])
def test_dopri5_takes_no_more_steps_in_half_precision(variant):
    size = Size(24, 2, 2)
    config = GeneratorConfig(
        variant, size, size, 3, order_rows=16, latent_channels=4, grid=(1, 3, 4)
    )
    model = randomized(Generator(config))
    mask = {"mask": torch.arange(12).view(1, 1, 3, 4) < 9} if variant == "cascaded" else {}

    def draw():
        return model.draw([0, 2], 11, generator=torch.Generator().manual_seed(0), **mask)

    full = draw()
    for dtype in (torch.bfloat16, torch.float16):
        with torch.autocast("cpu", dtype):
            half = draw()
        assert half.evaluations <= 1.25 * full.evaluations
        assert 0 < (half.latents - full.latents).norm() < 0.03 * full.latents.norm()
        assert (half.positions - full.positions).norm() < 0.03 * full.positions.norm()
