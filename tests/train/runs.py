"""The bundled configs, shrunk. As a program, this saves the first step's losses and gradients."""

import json
import sys

import torch
from safetensors.torch import load_file

from katok._base._ranks import Ranks, join
from katok.train import _checkpoints
from katok.train._engine import Engine
from katok.train._loading import RECIPES, load_config
from katok.train._sharding import whole
from tests.support import GRID, SMALL, katok, randomized

COMMON = [
    "batch=4",
    "micro_batch=null",
    "data.workers=0",
    "precision=fp32",
    "device=cpu",
    "tensorboard=false",
    "ema_warmup=true",
]


def tokenizer_settings(output, frozen=None, *more):
    """With `frozen`, every loss is on."""
    losses = (
        [f"pretrained.{name}={getattr(frozen, name)}" for name in ("s3d", "vjepa2", "vgg")]
        if frozen
        else ["loss={video_lpips: 0, alignment: 0}"]
    )
    sizes = [
        f"model={json.dumps(SMALL)}",
        "data.path=drawn:shapes:16",
        "data.shapes=[[8,32,32]]",
        "gan.layers=[0,1]",
    ]
    schedules = [
        "optimizer={lr: 2e-3, warmup: 0}",
        "gan={ramp_steps: 0, optimizer: {lr: 1e-3, warmup: 0}}",
        "loss.ramp=[0,0]",
    ]
    return [*COMMON, *sizes, *losses, *schedules, "init=null", f"output={output}", *more]


def grid_settings(output, *more):
    data = (
        "data={path: 'drawn:shapes:16', shapes: [[8,32,32]], preload: 1, preload_sides: [40, 48]}"
    )
    return [
        *COMMON,
        f"model={json.dumps(SMALL | GRID)}",
        data,
        "optimizer.warmup=0",
        f"output={output}",
        *more,
    ]


def generator_settings(output, data, *more):
    sizes = "model={content: {width: 48, depth: 2, heads: 2}, prior: {width: 24, depth: 1, heads: 2}, order_rows: 40}"
    return [*COMMON, sizes, f"data.path={data}", f"output={output}", *more]


def train(*arguments):
    outcome = katok("train", *arguments)
    assert outcome.status == 0, outcome.err
    return outcome


def log(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


def steps_saved(run):
    return [_checkpoints.record_of(path).step for path in _checkpoints.complete(run)]


def assert_same_model(run, other, tolerance=0):
    torch.testing.assert_close(
        *(load_file(r / "model/model.safetensors") for r in (run, other)), atol=tolerance, rtol=0
    )


def engine_for(name, settings, ranks=None, *, randomize=False):
    config = load_config(name, settings)
    torch.manual_seed(0)
    recipe = RECIPES[config.recipe](config, ranks or Ranks(torch.device("cpu")))
    recipe.open(fresh=True)
    for network in recipe.networks.values() if randomize else ():
        randomized(network.module)
    return Engine(recipe)


def first_step(name, settings, ranks=None):
    """Random weights make the ranks' token counts differ, and leave no gradient at zero."""
    engine = engine_for(name, settings, ranks, randomize=True)
    ranks = engine.recipe.ranks
    parts = next(iter(engine.recipe.steps(0))).parts
    values = engine.gradients(parts, 0)
    gradients = {
        f"{name}.{key}": whole(weight.grad)
        for name, network in engine.recipe.networks.items()
        for key, weight in network.module.named_parameters()
        if weight.grad is not None
    }
    tokens = ranks.gather(float(values["tokens"]))
    return {
        "values": engine.step(parts, 0),
        "gradients": gradients,
        "tokens": tokens,
        "weights": engine.averaged_weights(),
    }


if __name__ == "__main__":
    with join("cpu") as ranks:
        steps = [first_step(name, settings, ranks) for name, settings in json.loads(sys.argv[2])]
        if ranks.first:
            torch.save(steps, sys.argv[1])
