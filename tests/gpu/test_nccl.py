"""Two GPUs, joined by NCCL, take the step that one takes. As a program, this is one of the ranks."""

import json
import sys

import pytest
import torch

from katok._base import Ranks, checked_device, join
from tests.gpu.support import assert_near, cached_latents
from tests.support import torchrun
from tests.train.runs import first_step, generator_settings, tokenizer_settings


def assert_two_ranks_take_one_ranks_step(device, folder):
    cache = cached_latents(folder)
    runs = [
        (name, [*settings, f"device={device}", f"sharding={sharding}"])
        for name, settings in (
            ("stage1", tokenizer_settings(folder / "run", None, "gate.tau=[4,4]")),
            ("ucf101-cascaded", generator_settings(folder / "run", cache)),
        )
        for sharding in ("replicate", "groups", "blocks")
    ]
    torchrun(2, "tests.gpu.test_nccl", device, folder / "steps.pt", json.dumps(runs))
    backend, steps = torch.load(folder / "steps.pt", map_location="cpu")
    for found, (name, settings) in zip(steps, runs, strict=True):
        expected = first_step(name, settings, Ranks(checked_device(device)))
        for term in ("loss", "gradient_norm"):
            assert_near(found["values"][term], expected["values"][term], 5e-3)
        for key, gradient in expected["gradients"].items():
            assert_near(found["gradients"][key], gradient, 1e-2)
    return backend


@pytest.mark.gpu
def test_two_gpus_give_one_gpus_gradients_however_they_shard(tmp_path):
    if torch.cuda.device_count() < 2:
        pytest.skip("this needs two GPUs")
    assert assert_two_ranks_take_one_ranks_step("cuda", tmp_path) == "nccl"


if __name__ == "__main__":
    device, output, runs = sys.argv[1:]
    with join(device) as ranks:
        steps = [first_step(name, settings, ranks) for name, settings in json.loads(runs)]
        if ranks.first:
            torch.save((str(torch.distributed.get_backend()), steps), output)
