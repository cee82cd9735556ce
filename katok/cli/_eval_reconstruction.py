"""katok eval reconstruction"""

import functools
import time
from dataclasses import dataclass
from typing import Any

from ._eval_options import Resizing
from ._options import USUAL_FRAMES, OptionalOutput, Scoring, usual_frames
from ._results import report


@dataclass(frozen=True, kw_only=True)
class Arguments(Resizing, Scoring):
    """Scores a tokenizer on the start of each clip. It streams, and runs under torchrun."""

    model: str = "tiny"
    """A bundled name, a folder, or a hub id as REPO or REPO@REVISION."""
    baseline: str | None = None
    """Score this fixed-rate video VAE instead: a diffusers folder or hub id."""
    output: OptionalOutput = None
    """Write the result to this JSON file too."""


def run(args: Arguments) -> None:
    from .._base import join
    from ..evaluate import Codec, DiffusersVAE, round_trip, score_reconstruction

    args.check_output(args.output)
    with join(args.device) as ranks:
        codec: Codec
        details: dict[str, Any]
        if args.baseline:
            codec = DiffusersVAE(args.baseline, ranks.device, args.placement()["dtype"])
            sweep = args.sweep(ranks, USUAL_FRAMES)
            padded = "x".join(map(str, codec.padded(sweep.shape)))
            details = {"backend": "diffusers", "padded_to": padded}
        else:
            model = args.load_tokenizer(args.model, ranks.device)
            codec = functools.partial(round_trip, model, budget=args.tokens)
            sweep = args.sweep(ranks, usual_frames(model))
            details = {"backend": model.ops.name(ranks.device.type)}
        started = time.perf_counter()
        result = {"model": args.baseline or args.model} | score_reconstruction(
            codec, sweep, args.scorer(sweep)
        )
        result |= {"seconds": time.perf_counter() - started} | details
        if ranks.first:
            report(result, args.json, args.output, tables=("per_clip", "skipped"))
