"""Our attention in other people's models, on a CPU: `python -m bench.drop_in [--release FOLDER]`."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import transformers
import tyro
from diffusers.models.transformers.transformer_wan import WanRotaryPosEmbed, WanTransformerBlock
from torch import Tensor, nn

import katok_kernels as K

from . import plain_ops as plain
from . import release, report, results
from .harness import OURS, Entry, Run, Work, exit_if_failed
from .ops import both_ways

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Sizes:
    tokens: int = 4096
    narrowing: int = 1  # divides the models' widths
    layers: int = 12
    text: int = 512


_SMALL = Sizes(tokens=64, narrowing=12, layers=1, text=16)


def causal_attention(s: Sizes) -> Iterator[Work]:
    def sdpa(*inputs: Tensor) -> Tensor:
        return plain.sdpa(*inputs, causal=True)

    ops = {
        OURS: functools.partial(K.attention, causal=True),
        "SDPA": sdpa,
        "katok with no mask": K.attention,
    }
    inputs = torch.randn(3, 1, s.tokens, 4, 64).unbind()
    for work in both_ways(f"causal attention, {s.tokens:,} tokens, 4 heads of 64", ops, inputs):
        work.other_work = ("katok with no mask",)
        work.rounds = 7
        yield work


def _with_and_without(
    name: str, model: nn.Module, run: Callable[[nn.Module], Tensor], rounds: int
) -> Work:
    """Inference. The work's name gains how many of the model's calls our kernels take."""
    run = torch.inference_mode()(run)
    work = Work(name, {}, rounds=rounds)

    def patched() -> Tensor:
        with K.patch_sdpa() as calls:
            out = run(model)
        work.name = f"{name} ({calls.fused} of {calls.fused + calls.passed_on.total()} calls on our kernels)"
        return out

    def hooked() -> Run:
        twin = copy.deepcopy(
            model, {id(weight): weight for weight in model.parameters()}
        )  # on the same weights
        twin.set_attn_implementation("katok")
        return functools.partial(run, twin)

    model.eval()
    work.contenders = {
        "patch_sdpa": lambda: patched,
        "unpatched": lambda: functools.partial(run, model),
    }
    if isinstance(model, transformers.PreTrainedModel):
        work.contenders["the transformers hook"] = hooked
    return work


def wan_block(s: Sizes) -> Iterator[Work]:
    """The width of Wan 2.1 at 1.3 billion weights."""
    heads = 12 // s.narrowing
    width = heads * 128
    block = WanTransformerBlock(width, 8960 // s.narrowing, heads, cross_attn_norm=True)
    table = WanRotaryPosEmbed(128, (1, 1, 1), 256)(torch.empty(1, 1, 4, s.tokens // 64, 16))
    video = torch.randn(1, s.tokens, width)
    text = torch.randn(1, s.text, width)
    modulation = torch.randn(1, 6, width)
    name = f"a Wan block of width {width:,}, {s.tokens:,} tokens"
    yield _with_and_without(
        name, block, lambda model: model(video, text, modulation, table), rounds=5
    )


def _base_sizes(s: Sizes) -> dict[str, int]:
    return {
        "hidden_size": 768 // s.narrowing,
        "num_attention_heads": 12 // s.narrowing,
        "intermediate_size": 3072 // s.narrowing,
        "num_hidden_layers": s.layers,
    }


def padded_bert(s: Sizes) -> Iterator[Work]:
    model = transformers.BertModel(transformers.BertConfig(**_base_sizes(s)))
    real = torch.arange(s.text) < torch.tensor([[s.text * 3 // 4], [s.text // 4]])
    ids = torch.randint(1, 1000, real.shape)
    name = f"BERT-base, 2×{s.text} tokens, half of them padding"
    yield _with_and_without(name, model, lambda model: model(ids, attention_mask=real)[0], rounds=5)


def vit(s: Sizes) -> Iterator[Work]:
    model = transformers.ViTModel(transformers.ViTConfig(**_base_sizes(s)))
    pixels = torch.randn(3, 3, 224, 224)
    yield _with_and_without("ViT-B/16, 3 pictures", model, lambda model: model(pixels)[0], rounds=5)


def llama_decoding(s: Sizes) -> Iterator[Work]:
    """No call suits our kernels here, so this shows what the patch itself costs."""
    model = transformers.LlamaModel(
        transformers.LlamaConfig(vocab_size=1000, **_base_sizes(s))
    ).eval()
    ids = torch.randint(1000, (1, s.text // 4 + 1))
    with torch.inference_mode():
        cache = model(ids[:, :-1], use_cache=True).past_key_values

    def step(model: nn.Module) -> Tensor:
        out = model(ids[:, -1:], cache=cache)[0]
        cache.crop(-1)
        return out

    yield _with_and_without(
        f"a Llama of BERT-base's size, 1 token after {s.text // 4}", model, step, rounds=21
    )


@dataclass(frozen=True)
class Arguments:
    """Times causal attention, and whole models with and without the patch. Take timings on an idle machine."""

    release: Path | None = None
    """The folder that holds an earlier, built katok_kernels. With it, the ops of katok's own models run on both."""
    small: bool = False
    """Small sizes and one round, which only checks the harness."""
    output: Path = report.DROP_IN_RESULTS
    """The result file, which `python -m bench.report --drop-in` puts in the docs."""


def _works(args: Arguments) -> Iterator[Work]:
    for group in (causal_attention, wan_block, padded_bert, vit, llama_decoding):
        yield from group(_SMALL if args.small else Sizes())
    if args.release:
        yield from release.works(args.release, args.small)


def main(args: Arguments) -> None:
    torch.manual_seed(0)
    K.register_with_transformers()
    entries: list[Entry] = []
    for work in _works(args):
        rounds = 1 if args.small else work.rounds
        has_release = release.EARLIER in work.contenders
        entries += report.compare_on_the_cpu(work, rounds, in_other_processes=has_release)
    results.save(args.output, entries, _CPU, torch.float32)
    exit_if_failed(entries)


if __name__ == "__main__":
    main(tyro.cli(Arguments))
