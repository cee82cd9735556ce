"""The tokenizer's benchmarks: reconstruction, training steps and the data loader."""

import copy
import functools
import itertools
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from katok import KATok, TokenizerConfig, write_video
from katok._base._ranks import Ranks
from katok._nn._layers import blocks
from katok._nn._placement import place
from katok.data import ClipSampler, DataConfig
from katok.data._listing import list_clips
from katok.data._prefetch import prefetched
from katok.tokenizer._flops import tokenizer_flops
from katok.train._engine import Engine
from katok.train._loading import load_config
from katok.train.tokenizer._recipe import TokenizerRecipe
from katok.video._drawing import demo_clip

from .harness import OURS, OURS_COMPILED, Run, Work
from .plain_models import ROUTES, make_plain
from .seeded_networks import VIT_H, save_seeded_networks
from .settings import Setting

KEPT_SHARE = 366 / 514
_IN_BFLOAT16 = f"{OURS}, in bfloat16"


@dataclass(frozen=True)
class Job:
    setting: Setting
    ranks: Ranks
    scratch: Path
    data: str | None = None
    video: str | None = None
    trained: tuple[str, str] | None = None  # a generator and its tokenizer

    def local(self, batch: int) -> int:
        return max(1, batch // self.ranks.size)

    @property
    def tolerance(self) -> float:
        return 1e-3 if self.setting.dtype == torch.float32 else 5e-2

    @property
    def onednn(self) -> bool:
        """Whether to try the plain models on oneDNN too, the faster matmul on some CPUs. Compiling slows it."""
        return self.ranks.device.type == "cpu" and self.setting.compile

    def training(self, local: int, micro_batch: int, compiled: bool) -> list[str]:
        precision = "fp32" if self.setting.dtype == torch.float32 else "bf16"
        sizes = [
            f"batch={local * self.ranks.size}",
            f"micro_batch={micro_batch}",
            "data.workers=0",
            "init=null",
        ]
        return [*sizes, f"precision={precision}", f"compile={compiled}"]


def compile_blocks(model: nn.Module) -> nn.Module:
    for block in blocks(model):
        block.compile()
    return model


def shape_text(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}×{shape[2]}×{shape[0]}"


def reconstruction(job: Job) -> Iterator[Work]:
    setting = job.setting
    device = job.ranks.device
    clips = job.local(job.setting.clips)
    model = KATok.from_preset("paper", device=device, dtype=setting.dtype, **setting.tokenizer)
    grid = model.config.grid(setting.shape)
    video = torch.rand(clips, 3, *setting.shape, device=device) * 2 - 1
    tokens = round((math.prod(grid) + 2) * KEPT_SHARE)
    keep = (torch.randperm(math.prod(grid), device=device) < tokens - 2).view(1, *grid)

    def runner(which: KATok) -> Run:
        parts = video.split(4 * setting.micro_batch)
        return lambda: [
            which.decode(which.encode(part, keep=keep.expand(len(part), *grid))) for part in parts
        ]

    def twin() -> KATok:
        """Another model on the same weights."""
        return copy.deepcopy(model, {id(weight): weight for weight in model.parameters()})

    def plain(onednn: bool = False) -> KATok:
        return make_plain(twin(), onednn=onednn)

    contenders = {OURS: lambda: runner(model), "plain": lambda: runner(plain())}
    if setting.dtype == torch.float32:
        contenders[_IN_BFLOAT16] = lambda: runner(
            place(copy.deepcopy(model), device, torch.bfloat16)
        )
    if setting.compile:
        contenders[OURS_COMPILED] = lambda: runner(compile_blocks(twin()))
        contenders["plain, compiled"] = lambda: runner(compile_blocks(plain()))
    contenders |= {"plain, on oneDNN": lambda: runner(plain(onednn=True))} if job.onednn else {}
    flops = clips * tokenizer_flops(model.config, grid, tokens)
    yield Work(
        f"reconstruction, {shape_text(setting.shape)} at {tokens} tokens",
        contenders,
        flops,
        clips,
        tolerance=job.tolerance,
        looser={_IN_BFLOAT16: 5e-2},
    )


def stepper(engine: Engine, parts: list) -> Run:
    """A whole optimiser step. It gives the loss and the gradient's norm, by which contenders are compared."""
    steps = itertools.count()
    return lambda: [
        value
        for name, value in engine.step(parts, next(steps)).items()
        if name in ("loss", "gradient_norm")
    ]


def _step(
    job: Job,
    config: str,
    overrides: list[str],
    route: str | None = None,
    compiled: bool = False,
    onednn: bool = False,
) -> Run:
    setting = job.setting
    run = [
        *job.training(job.local(setting.clips), setting.micro_batch, compiled),
        "data.path=drawn:shapes:256",
    ]
    run += [
        f"activation_checkpointing={setting.checkpointing}",
        "loss.ramp=[0,0]",
        "gan.ramp_steps=0",
        "gate.tau=[2,2]",
    ]
    torch.manual_seed(0)
    recipe = TokenizerRecipe(load_config(config, [*run, *overrides]), job.ranks)
    recipe.open(fresh=True)
    for network in recipe.networks.values() if route else ():
        make_plain(network.module, route, onednn)
    return stepper(Engine(recipe), next(recipe.steps(0)).parts)


def _training_work(
    job: Job, name: str, config: str, shape: tuple[int, ...], overrides: list[str], peers: bool
) -> Work:
    """At tau 2 no mask is floored, so every contender computes on all the tokens."""
    sizes = job.setting.tokenizer | job.setting.trained_layers
    model = TokenizerConfig(**sizes)
    clips = job.local(job.setting.clips)
    taps = "[3,9,11]" if model.encoder_layers == 12 else f"[{model.encoder_layers - 1}]"
    step = functools.partial(
        _step,
        job,
        config,
        [
            f"model={json.dumps(sizes)}",
            f"data.shapes=[{list(shape)}]",
            f"gan.layers={taps}",
            *overrides,
        ],
    )
    contenders: dict[str, Callable[[], Run]] = {OURS: step}
    if job.setting.compile:
        contenders[OURS_COMPILED] = functools.partial(step, compiled=True)
    for route in ROUTES if peers else ["the KV trick"]:
        contenders[f"plain with {route}"] = functools.partial(step, route)
    if peers and job.setting.compile:
        contenders["plain with the KV trick, compiled"] = functools.partial(
            step, "the KV trick", True
        )
    if peers and job.onednn:
        contenders["plain with the KV trick, on oneDNN"] = functools.partial(
            step, "the KV trick", onednn=True
        )
    flops = (
        3 * clips * tokenizer_flops(model, model.grid(shape), math.prod(model.grid(shape)) + 2)
        if peers
        else 0
    )
    described = f"{name}, {model.encoder_layers}+{model.decoder_layers} layers, {shape_text(shape)}"
    return Work(
        described,
        contenders,
        flops,
        clips,
        tolerance=10 * job.tolerance if "3" in config else job.tolerance,
    )


def training(job: Job) -> Iterator[Work]:
    """The tokenizer alone, without the frozen networks, which are the same for every contender."""
    yield _training_work(
        job,
        "tokenizer training step",
        "stage1",
        job.setting.shape,
        ["loss={video_lpips: 0, alignment: 0}"],
        True,
    )


def _frozen(job: Job, teacher: dict[str, int]) -> list[str]:
    return [
        f"pretrained.{name}={path}"
        for name, path in save_seeded_networks(job.scratch, teacher).items()
    ]


def stages(job: Job) -> Iterator[Work]:
    frozen = _frozen(job, job.setting.teacher)
    for number, shape in enumerate(job.setting.stage_shapes, start=1):
        yield _training_work(
            job, f"stage {number} step with every loss", f"stage{number}", shape, frozen, False
        )


def paper_step(job: Job) -> Iterator[Work]:
    """Nothing is shrunk. On two CPU cores each of its two steps takes a minute or more, so it runs only when named."""
    overrides = [*_frozen(job, VIT_H), f"batch={job.ranks.size}", "activation_checkpointing=true"]
    yield Work(
        "the paper's stage 1 step, batch 1, checkpointed",
        {OURS: lambda: _step(job, "stage1", overrides)},
        items=1,
        rounds=1,
    )


def loader(job: Job) -> Iterator[Work]:
    """Seeking, decoding and resizing. Without `--data`, on a drawn clip, which decodes faster than footage."""
    setting = job.setting
    batch = 4
    data = job.data or job.scratch / "drawn.mp4"
    if not job.data:
        write_video(demo_clip(96, 2 * setting.shape[1]), data)
    sampler = ClipSampler(list_clips(data), DataConfig(shapes=(setting.shape,)), job.ranks.rank)
    steps = 4 * max(1, setting.loader_workers)

    def run() -> int:
        return sum(
            1
            for _ in prefetched(
                functools.partial(sampler.share, batch, 0, 1), range(steps), setting.loader_workers
            )
        )

    source = "footage" if job.data else "a drawn clip"
    name = (
        f"data loader, {setting.loader_workers} workers, {shape_text(setting.shape)} from {source}"
    )
    yield Work(name, {OURS: lambda: run}, items=steps * batch)
