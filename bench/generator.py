"""The generators' benchmarks, with the paper's comparison: packed tokens, those padded, and a dense grid."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from katok import Generator, KATok, TokenizerConfig, Tokens, load_generator
from katok._nn._placement import place
from katok.generator import GeneratorConfig
from katok.generator._sit import sit_flops
from katok.train._engine import Engine
from katok.train._loading import load_config
from katok.train.generator import GeneratorRecipe
from katok.train.generator._data import Part

from .harness import OURS, OURS_COMPILED, Run, Work
from .ops import paper_lengths
from .plain_models import make_plain
from .tokenizer import Job, compile_blocks, stepper

Plain = Literal["padded", "packed"] | None  # None is katok's own model

END_TO_END = "cascaded sampling and decoding"
_MICRO_BATCH = 64
_SAMPLING_BATCH = 32  # the paper's 256 on 8 devices


def _config(job: Job, variant: str) -> GeneratorConfig:
    return GeneratorConfig(
        variant, job.setting.sit, job.setting.prior, grid=TokenizerConfig().grid(job.setting.shape)
    )


def _dense(job: Job) -> tuple[GeneratorConfig, Tensor]:
    """A fixed-rate tokenizer's tokens, as OmniTokenizer gives SiT: no registers, positions or prior."""
    tokens = job.setting.dense_tokens
    config = dataclasses.replace(
        _config(job, "naive"), registers=0, grid=(1, 1, tokens), latent_channels=32
    )
    return config, torch.full((job.local(job.setting.videos),), tokens)


def _lengths(job: Job, config: GeneratorConfig) -> Tensor:
    lengths = paper_lengths(job.local(job.setting.videos), config.max_tokens)
    return lengths[torch.randperm(len(lengths), generator=torch.Generator().manual_seed(0))]


def _made(config: GeneratorConfig, plain: Plain, onednn: bool = False) -> Generator:
    """Weights that start at zero get values, so that agreeing with us means something."""
    torch.manual_seed(0)
    generator = Generator(config)
    for weight in generator.parameters():
        if weight.ndim == 2 and not weight.any():
            torch.nn.init.normal_(weight, std=0.01)
    return make_plain(generator, onednn=onednn, packed=plain == "packed") if plain else generator


def _flops(config: GeneratorConfig, lengths: Tensor, content_passes: int = 1) -> float:
    cells = (
        torch.full_like(lengths, math.prod(config.grid))
        if config.variant == "cascaded"
        else lengths[:0]
    )
    return float(
        content_passes * sit_flops(config.content, lengths).sum()
        + sit_flops(config.prior, cells).sum()
    )


def _contenders(
    job: Job, run: Callable[..., Run], config: GeneratorConfig, compared: bool
) -> dict[str, Callable[[], Run]]:
    ours = functools.partial(run, job, config, _lengths(job, config))
    contenders = {OURS: ours}
    for layout in ("padded", "packed"):
        contenders[f"plain, {layout}"] = functools.partial(ours, layout)
    if job.setting.compile:
        contenders[OURS_COMPILED] = functools.partial(ours, compiled=True)
        for layout in ("padded", "packed") if compared else ("packed",):
            contenders[f"plain, {layout}, compiled"] = functools.partial(ours, layout, True)
    if compared and job.onednn:
        contenders["plain, packed, on oneDNN"] = functools.partial(ours, "packed", onednn=True)
    if compared:
        dense = f"plain, dense {job.setting.dense_tokens:,}"
        contenders[dense] = functools.partial(run, job, *_dense(job), "padded")
    return contenders


def _step(
    job: Job,
    config: GeneratorConfig,
    lengths: Tensor,
    plain: Plain = None,
    compiled: bool = False,
    onednn: bool = False,
) -> Run:
    recipe = GeneratorRecipe(
        load_config("ucf101-cascaded", job.training(len(lengths), _MICRO_BATCH, compiled)),
        job.ranks,
    )
    recipe.adopt(_made(config, plain, onednn))
    cells = math.prod(config.grid)
    masks = torch.stack(
        [torch.randperm(cells) < count - config.registers for count in lengths.tolist()]
    )
    values = torch.randn(int(lengths.sum()), config.latent_channels)
    tokens = Tokens(values, lengths.cpu().long(), masks.view(-1, *config.grid))
    labels = torch.zeros(len(tokens), dtype=torch.int64)
    numbers = list(range(len(tokens)))
    return stepper(
        Engine(recipe), [Part(tokens[cut], labels[cut], numbers[cut]) for cut in recipe.cuts()]
    )


def _work(
    job: Job,
    name: str,
    run: Callable[..., Run],
    config: GeneratorConfig,
    flops: float,
    compared: bool,
) -> Work:
    contenders = _contenders(job, run, config, compared)
    lengths = _lengths(job, config)
    mean = lengths.float().mean()
    sizes = f"{config.content.depth} layers of {config.content.width}, {len(lengths)} lengths of mean {mean:.0f}"
    dense = tuple(name for name in contenders if "dense" in name)
    return Work(f"{name}, {sizes}", contenders, flops, len(lengths), "videos", job.tolerance, dense)


def training(job: Job) -> Iterator[Work]:
    for variant in ("naive", "joint", "cascaded"):
        config = _config(job, variant)
        flops = 3 * _flops(config, _lengths(job, config))
        yield _work(
            job, f"{variant} generator training step", _step, config, flops, variant == "naive"
        )


def _sampler(
    job: Job,
    config: GeneratorConfig,
    lengths: Tensor,
    plain: Plain = None,
    compiled: bool = False,
    onednn: bool = False,
    **options: Any,
) -> Run:
    """Takes a fixed number of Euler steps, with guidance, so that every contender does the same work."""
    generator = place(_made(config, plain, onednn), job.ranks.device, job.setting.dtype)
    generator = compile_blocks(generator) if compiled else generator
    options |= {"solver": "euler", "num_steps": job.setting.evaluations}

    def run() -> list[Tensor]:
        samples = generator.draw(
            torch.zeros_like(lengths),
            lengths,
            generator=torch.Generator().manual_seed(0),
            **options,
        )
        # In half precision a last bit can move the prior's top-k, and every later row with it.
        moved = samples.scores is not None and job.setting.dtype != torch.float32
        return [samples.scores if moved else samples.latents]

    return run


def _evaluations(job: Job) -> str:
    return f"{job.setting.evaluations} guided evaluation{'s' * (job.setting.evaluations > 1)}"


def sampling(job: Job) -> Iterator[Work]:
    for variant in ("cascaded", "joint"):
        config = _config(job, variant)
        name = f"{variant} sampling of latents, {_evaluations(job)}"
        flops = job.setting.evaluations * _flops(config, _lengths(job, config), 2)
        work = _work(job, name, _sampler, config, flops, variant == "cascaded")
        if job.ranks.device.type == "cuda":
            ours = work.contenders[OURS]
            work.contenders[f"{OURS}, no CUDA graph"] = functools.partial(ours, cuda_graph=False)
        yield work


def _generator_and_tokenizer(job: Job) -> tuple[Generator, KATok]:
    placement = {"device": job.ranks.device, "dtype": job.setting.dtype}
    if job.trained:
        generator, tokenizer = job.trained
        return load_generator(generator, **placement), KATok.from_pretrained(tokenizer, **placement)
    generator = place(_made(_config(job, "cascaded"), None), **placement)
    sizes = job.setting.tokenizer | job.setting.trained_layers
    return generator, KATok.from_preset("paper", **placement, **sizes)


def _videos(job: Job, solver: str, notes: dict[str, str], contender: str) -> Run:
    """Leaves a note of the evaluations that a batch took, since dopri5's depend on the weights."""
    generator, tokenizer = _generator_and_tokenizer(job)
    if contender == OURS_COMPILED:
        compile_blocks(generator)
        compile_blocks(tokenizer)
    batches = _lengths(job, generator.config).split(_SAMPLING_BATCH)
    options = {"solver": solver, "num_steps": job.setting.evaluations}

    def run() -> list[Tensor]:
        random = torch.Generator(job.ranks.device).manual_seed(0)
        drawn = [generator.draw(0, lengths, generator=random, **options) for lengths in batches]
        for samples in drawn:
            generator.decode(
                samples.latents, samples.counts, tokenizer, positions=samples.positions
            )
        content = statistics.fmean(samples.evaluations for samples in drawn)
        prior = statistics.fmean(samples.prior_evaluations for samples in drawn)
        notes[contender] = f"{content:.0f} guided evaluations and {prior:.0f} of the prior"
        return []  # `sampling` and `reconstruction` compare the results

    return run


def end_to_end(job: Job) -> Iterator[Work]:
    """Prior, content and the tokenizer's decoder: what to set beside the paper's videos a second."""
    names = [OURS, OURS_COMPILED] if job.setting.compile else [OURS]
    weights = "trained weights" if job.trained else "random weights"
    videos = job.local(job.setting.videos)
    methods = {"euler": _evaluations(job), "dopri5": f"dopri5 on {weights}"}
    for solver in job.setting.solvers:
        work = Work(f"{END_TO_END}, {methods[solver]}", {}, items=videos, unit="videos")
        for name in names:
            work.contenders[name] = functools.partial(_videos, job, solver, work.notes, name)
        yield work
