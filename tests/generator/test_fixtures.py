"""The authors' checkpoints give the authors' outputs."""

import dataclasses

import pytest
import torch
from safetensors.torch import load_file

from katok import Generator, KATok, load_generator
from katok._nn._packing import Packing
from katok._nn._placement import parameter_count
from katok.generator import GeneratorConfig
from katok.generator._cells import positions_of, top_cells
from katok.generator._flow import Solver
from katok.generator._sampling import Request, content_flow, prior_flow
from tests.support import SHARED, needs_shared


@pytest.mark.parametrize(
    ("variant", "count"), [("cascaded", 694_653_761 - 9_437_184), ("joint", 686_588_035)]
)
def test_full_size_networks_have_the_released_counts_less_the_unused_table(variant, count):
    with torch.device("meta"):
        assert parameter_count(Generator(GeneratorConfig(variant))) == count


@dataclasses.dataclass
class Fixture:
    generator: Generator
    keys: dict

    def check(self, found, key, sharp=1e-4, rounded=2e-2):
        """Against the float32 result, and against the one whose attention is rounded to bfloat16."""
        for name, tolerance in ((f"{key}_fp32", sharp), (key, rounded)):
            torch.testing.assert_close(found, self.keys[name], atol=tolerance, rtol=0)

    def euler(self):
        times = self.keys["euler.times"].tolist()
        return Solver("euler", len(times) - 1, own_time=False, interval=(times[0], times[-1]))


@pytest.fixture(params=["cascaded-cpu", "cascaded-reference", "joint-cpu", "joint-reference"])
def fixture(request):
    variant, backend = request.param.split("-")
    folder = SHARED / "fixtures" / variant
    with torch.no_grad():
        yield Fixture(
            load_generator(folder, backend=backend), load_file(folder / "expected.safetensors")
        )


@needs_shared
def test_velocities(fixture):
    keys = fixture.keys
    generator = fixture.generator
    extra = {name: keys[name] for name in ("positions", "t_pos") if name in keys}

    def velocity(labels, scale=1.0):
        return generator.velocity(
            keys["x"], keys["t"], labels, keys["counts"], cfg_scale=scale, **extra
        )

    fixture.check(velocity(keys["labels"]), "velocity")
    fixture.check(
        velocity(torch.full_like(keys["labels"], generator.config.classes)), "velocity_null"
    )
    fixture.check(velocity(keys["labels"], float(keys["cfg_scale"])), "velocity_cfg", rounded=6e-2)


@needs_shared
def test_euler_runs(fixture):
    keys = fixture.keys
    packing = Packing.of(fixture.keys["counts"], "cpu")
    for key, scale, rounded in (
        ("euler.out", 1.0, 2e-2),
        ("euler.out_cfg", float(keys["cfg_scale"]), 6e-2),
    ):
        config = fixture.generator.config
        request = Request(
            keys["labels"],
            keys["counts"],
            scale,
            fixture.euler(),
            config.content_shift,
            config.position_shift,
        )
        flow = content_flow(fixture.generator, packing, keys.get("positions"), request)
        end = flow.solve(packing.pack(keys["noise"]), fixture.euler())[-1][1]
        fixture.check(packing.unpack(end, keys["noise"]), key, rounded=rounded)


@needs_shared
@pytest.mark.parametrize("fixture", ["cascaded-cpu", "cascaded-reference"], indirect=True)
def test_the_mask_prior(fixture):
    keys = fixture.keys
    generator = fixture.generator
    flow = prior_flow(generator, keys["labels"], keys["counts"], Solver())
    fixture.check(
        flow.velocity(keys["prior.x"].flatten(0, 1), keys["t"]).view_as(keys["prior.x"]),
        "prior.velocity",
    )
    scores = flow.solve(keys["prior.noise"].flatten(0, 1), fixture.euler())[-1][1].view(
        len(keys["labels"]), -1
    )
    fixture.check(scores, "prior.euler")
    positions = positions_of(
        top_cells(scores, keys["counts"] - 2), generator.config.grid, 2, keys["positions"].shape[1]
    )
    assert torch.equal(positions, keys["positions"])


@pytest.mark.slow
@needs_shared
def test_the_whole_sampler(fixture):
    keys = fixture.keys
    cascaded = fixture.generator.config.variant == "cascaded"
    options = {
        "generator": torch.Generator().manual_seed(int(keys["sample.seed"])),
        "seq_len": keys["sample.noise"].shape[1],
    }
    latents, counts, extra = fixture.generator.sample(
        keys["labels"],
        keys["counts"],
        float(keys["cfg_scale"]),
        return_mask=cascaded,
        return_positions=not cascaded,
        **options,
    )
    assert torch.equal(counts, keys["counts"])
    fixture.check(latents, "sample.latents", 0.15, 0.15)
    if cascaded:
        fixture.check(extra, "sample.scores", 0.15, 0.15)
    else:
        assert extra.shape == keys["sample.positions"].shape
        assert extra.abs().max() <= 1


@needs_shared
def test_decoding_also_after_saving_as_ours(fixture, tmp_path):
    keys = fixture.keys
    packing = Packing.of(fixture.keys["counts"], "cpu")
    fixture.generator.save_pretrained(tmp_path)
    generator = load_generator(tmp_path)
    tokenizer = KATok.from_pretrained(SHARED / "fixtures/tokenizer")
    denormalized = generator.statistics.denormalize(packing.pack(keys["decode.latents"]), packing)
    torch.testing.assert_close(
        denormalized, packing.pack(keys["decode.denormalized"]), atol=1e-4, rtol=0
    )
    video = generator.decode(keys["decode.latents"], keys["counts"], tokenizer)
    torch.testing.assert_close(
        video[:, :, ::5, ::5, ::5], keys["decode.video_sub"], atol=1e-4, rtol=0
    )
