"""Attention on a CPU at the shapes that users bring, against the best peer: `python -m bench.attention`."""

import functools
import gc
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
import tyro
from torch import Tensor

import katok_kernels as K

from . import ops, report, results
from .cpu_peers import Prepared, add_engines, add_prepared
from .harness import OURS, Entry, Work, exit_if_failed

_CPU = torch.device("cpu")
_MOST_SCORES = 1 << 23  # beyond which holding them all is no contender


class Shape(NamedTuple):
    title: str
    batch: int
    queries: int
    keys: int
    heads: int
    width: int


SHAPES = {
    "paper": Shape("the decoder's attention", 1, 4462, 4462, 16, 48),
    "vit": Shape("a ViT's attention", 8, 197, 197, 12, 64),
    "wide": Shape("attention with wide heads", 1, 4096, 4096, 4, 128),
    "text": Shape("attention to text", 1, 4096, 77, 12, 64),
    "temporal": Shape("temporal attention", 1024, 16, 16, 8, 64),
    "decoding": Shape("attention in decoding", 1, 1, 2048, 32, 128),
    "tiny": Shape("a tiny call of attention", 1, 8, 8, 4, 64),
}
ROWS = (*SHAPES, "varlen", "varlen-backward")


def _matmuls(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    return (q @ k.mT).mul_(q.shape[-1] ** -0.5).softmax(-1) @ v


def dense_work(shape: Shape) -> Work:
    """The forward pass. Each contender is called directly, on contiguous inputs in its own layout."""
    q = torch.randn(shape.batch, shape.queries, shape.heads, shape.width)
    k, v = torch.randn(2, shape.batch, shape.keys, shape.heads, shape.width)
    heads_first = [x.transpose(1, 2).contiguous() for x in (q, k, v)]
    views = [x.transpose(1, 2) for x in heads_first]
    scores = shape.batch * shape.heads * shape.queries * shape.keys

    def in_pytorchs_layout(op: ops.Op, inputs: list[Tensor]) -> Prepared:
        return functools.partial(op, *inputs), lambda out: out.transpose(1, 2)

    contenders = {
        OURS: lambda: functools.partial(K.attention, q, k, v),
        f"{OURS}, on SDPA's layout": lambda: functools.partial(K.attention, *views),
    }
    sizes = f"{shape.batch}×{shape.queries}×{shape.keys}, {shape.heads} heads of {shape.width}"
    work = Work(f"{shape.title}, {sizes}", contenders, 4 * scores * shape.width, repeats=None)
    peers = {
        "SDPA": (F.scaled_dot_product_attention, heads_first),
        "SDPA, on katok's layout": (
            F.scaled_dot_product_attention,
            [x.transpose(1, 2) for x in (q, k, v)],
        ),
    }
    if scores <= _MOST_SCORES:
        peers["two matmuls and a softmax"] = (_matmuls, heads_first)
    for name, peer in peers.items():
        add_prepared(work, name, functools.partial(in_pytorchs_layout, *peer))
    add_engines(work, q, k, v)
    return work


def _works(rows: tuple[str, ...]) -> Iterator[Work]:
    for row in rows:
        if row in SHAPES:
            yield dense_work(SHAPES[row])
        else:
            forward, backward = ops.varlen_attention(ops.Shapes(_CPU, torch.float32))
            yield forward if row == "varlen" else backward


@dataclass(frozen=True)
class Arguments:
    """Times attention in float32 beside PyTorch, OpenVINO and ONNX Runtime. Take timings on an idle machine."""

    rows: tyro.conf.Positional[tuple[Literal[ROWS], ...]] = ()
    """By default all."""
    contenders: tuple[str, ...] = ()
    """Only these beside katok, such as SDPA. By default all."""
    rounds: int = 5
    output: Path | None = None
    """By default a file in bench/results."""


def main(args: Arguments) -> None:
    torch.manual_seed(0)
    entries: list[Entry] = []
    for work in _works(args.rows or ROWS):
        work.keep_only(args.contenders)
        entries += report.compare_on_the_cpu(work, args.rounds)
    print(report.against_the_best(entries))
    output = args.output or results.FOLDER / f"{'-'.join(['attention', *args.rows])}.json"
    results.save(output, entries, _CPU, torch.float32)
    exit_if_failed(entries)


if __name__ == "__main__":
    gc.freeze()  # the harness collects often, and need not walk through the libraries each time
    main(tyro.cli(Arguments))
