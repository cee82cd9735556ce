"""The work whose cost to the host `bench.host` measures. This needs only what release 0.1.0 offered.

Models have the paper's depth and tiny widths, so that arithmetic takes almost no time.
As a program it serves one copy of katok: it reads the name of a figure, and writes the figure as a line of JSON.
"""

import contextlib
import dataclasses
import functools
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import katok
import katok_kernels as K
from katok.train._engine import Engine
from katok.train._loading import RECIPES, load_config

from .pretend import Ledger, idle_driver, pretend_gpu

try:
    from katok._base import Ranks
except ImportError:  # where release 0.1.0 has it
    from katok._ranks import Ranks

RANKS = 8
_SHARE = 32  # of the paper's batch of 256
_CALLS = 500
_SEEDS = 3
_WIDTH = 8
_GENERATOR_WIDTH = 4  # at 8, a CPU's bfloat16 matmuls are a fifth of a step
_CLIP = (8, 16, 16)
_TOKENIZER = {
    "width": _WIDTH, "heads": 1, "mlp_ratio": 1.0, "latent_channels": 4, "patch": (8, 16, 8),
    "decoder_patch": (8, 8, 8), "passes": (_CLIP,), "overlap": (0, 0, 0),
}  # fmt: skip
_CONTENT = {"width": _GENERATOR_WIDTH, "depth": 28, "heads": 1, "mlp_ratio": 1.0}
_PRIOR = _CONTENT | {"depth": 12}


def seconds(run: Callable[[], Any]) -> float:
    """This thread's CPU time, which other programs disturb less than the clock's."""
    started = time.thread_time()
    run()
    return time.thread_time() - started


def counted(ledger: Ledger, run: Callable[[], Any]) -> tuple[int, int]:
    """The launches and waits of a second call."""
    run()
    ledger.clear()
    run()
    return ledger.launches.total(), ledger.waits.total()


def tokenizer(**options: Any) -> katok.KATok:
    return katok.KATok.from_preset("paper", **_TOKENIZER, **options)


def generator(device: str, backend: str | None = None) -> katok.Generator:
    """The cascade, with its blocks in bfloat16."""
    config = katok.load_generator("tiny-generator-v1").config
    content = dataclasses.replace(config.content, **_CONTENT)
    prior = dataclasses.replace(config.prior, **_PRIOR)
    with tempfile.TemporaryDirectory() as folder:
        katok.Generator(dataclasses.replace(config, content=content, prior=prior)).save_pretrained(
            folder
        )
        return katok.load_generator(folder, device=device, dtype=torch.bfloat16, backend=backend)


def euler(model: katok.Generator, steps: int, *, prior: bool) -> Callable[[], Any]:
    """Guided sampling, with no CUDA graph."""
    config = model.config
    options: dict[str, Any] = {"cfg_scale": 4.0, "solver": "euler", "num_steps": steps}
    if "cuda_graph" in katok.Generator.draw.__kwdefaults__:
        options["cuda_graph"] = False
    if prior:
        return functools.partial(model.draw, [1], config.registers + 2, **options)
    mask = torch.arange(torch.Size(config.grid).numel()).view(1, *config.grid) < 2
    return functools.partial(model.draw, [1], mask=mask, **options)


def training_step(ranks: Ranks, backend: str | None, *more: str) -> Callable[[], Any]:
    """One rank's step of the paper's cascade, in bf16, on a batch that is already loaded."""
    with tempfile.TemporaryDirectory() as folder:
        torch.manual_seed(0)
        tokenizer(encoder_layers=1, decoder_layers=1).save_pretrained(Path(folder, "model"))
        settings = [
            f"model={json.dumps({'content': _CONTENT, 'prior': _PRIOR})}",
            f"data={json.dumps({'path': 'drawn:shapes:32', 'shapes': [_CLIP], 'workers': 0})}",
            f"tokenizer={folder}/model",
            f"output={folder}/run",
            "statistics_clips=8",
            f"batch={_SHARE}",
        ]
        config = load_config("ucf101-cascaded", [*settings, *more])
        recipe = RECIPES[config.recipe](config, Ranks(ranks.device))
        recipe.open(fresh=True)
        parts = next(iter(recipe.steps(0))).parts
    recipe.ranks = ranks
    recipe.config = dataclasses.replace(config, batch=_SHARE * ranks.size)
    recipe.adopt(katok.Generator(recipe.networks["generator"].module.config, backend=backend))
    return functools.partial(Engine(recipe).step, parts, 0)


@contextlib.contextmanager
def pretend_ranks() -> Iterator[Ranks]:
    """This process is the first of a node's ranks, and its collectives do nothing."""
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", rank=0, world_size=RANKS, store=FakeStore())
    try:
        yield Ranks(torch.device("cpu"), 0, RANKS)
    finally:
        dist.destroy_process_group()


def counts() -> dict[str, tuple[int, int]]:
    """The launches and waits of each kind of work."""
    with pretend_gpu() as ledger:
        step = counted(ledger, training_step(Ranks(torch.device("cuda", 0)), None))

        model = generator("cuda")
        one, two = (counted(ledger, euler(model, steps, prior=True)) for steps in (1, 2))

        paper = tokenizer(device="cuda", dtype=torch.bfloat16)
        tokens = paper.encode(torch.zeros(1, 3, *_CLIP), budget=3)
        decode = counted(ledger, lambda: paper.decode(tokens))
    return {
        "a generator training step": step,
        "an Euler step of the cascade": (two[0] - one[0], two[1] - one[1]),
        "decode": decode,
    }


def dopri5() -> dict[str, float]:
    """The bundled cascade in bfloat16 against float32, from the same noise and on the same mask."""
    model = katok.load_generator("tiny-generator-v1")

    def draw(seed: int, half: bool, **options: Any) -> Any:
        with torch.autocast("cpu", torch.bfloat16, enabled=half):
            return model.draw([seed], generator=torch.Generator().manual_seed(seed), **options)

    content, prior, distances = [], [], []
    for seed in range(_SEEDS):
        full = draw(seed, False)
        prior.append(draw(seed, True).prior_evaluations / full.prior_evaluations)
        full, half = (draw(seed, half, mask=full.mask) for half in (False, True))
        content.append(half.evaluations / full.evaluations)
        distances.append(float((half.latents - full.latents).norm() / full.latents.norm()))
    return {
        f"evaluations of the content network, the worst of {_SEEDS} samples": max(content),
        "the same of the prior": max(prior),
        "the largest relative distance of the latents": max(distances),
    }


def _repeated(call: Callable[[], Any]) -> Callable[[], float]:
    @torch.inference_mode()
    def calls() -> None:
        for _ in range(_CALLS):
            call()

    return lambda: seconds(calls) / _CALLS


def _evaluation() -> Callable[[], float]:
    model = generator("cpu", "triton")
    few, many = (euler(model, steps, prior=False) for steps in (1, 6))
    return lambda: (seconds(many) - seconds(few)) / 5


def timers(ranks: Ranks) -> dict[str, Callable[[], Callable[[], float]]]:
    """For each kind of work, what makes the function that times it."""
    x = torch.ones(4, _WIDTH, dtype=torch.bfloat16)
    q = x[:, None]
    offsets = torch.tensor([0, 4], dtype=torch.int32)
    attend = functools.partial(
        K.varlen_attention, q, q, q, offsets, offsets, 4, 4, backend="triton"
    )

    def step(ranks: Ranks, *more: str) -> Callable[[], Callable[[], float]]:
        return lambda: functools.partial(seconds, training_step(ranks, "triton", *more))

    return {
        "gelu": lambda: _repeated(functools.partial(K.gelu, x, backend="triton")),
        "varlen_attention": lambda: _repeated(attend),
        "a guided SiT-XL evaluation": _evaluation,
        "a generator training step, alone": step(Ranks(ranks.device)),
        f"a generator training step, on {RANKS} ranks": step(ranks),
    }


def _serve() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)

    def send(value: Any) -> None:
        print(json.dumps(value), flush=True)

    send(counts())
    send(dopri5() if "--dopri5" in sys.argv else {})

    torch.backends.mkldnn.enabled = False  # its set-up for each call costs more than a launch
    torch.set_flush_denormal(True)  # no kernel writes its results, so they hold whatever was there
    with pretend_ranks() as ranks, idle_driver():
        made = {name: make() for name, make in timers(ranks).items()}
        send(list(made))
        for line in sys.stdin:
            send(made[line.strip()]())


if __name__ == "__main__":
    _serve()
