"""Redraws the pictures in docs/images from clips that katok draws: `python docs/figures.py [TOY_GATE_RUN ...]`."""

import json
import sys
from pathlib import Path

import torch
import yaml

from katok import KATok, load_generator, write_video
from katok.evaluate import _plots
from katok.evaluate._codecs import round_trip
from katok.tokenizer._tokens import pixel_mask
from katok.video._drawing import demo_clip
from katok.video._pictures import above, beside, masked, strip
from katok.video._writer import to_pixels

IMAGES = Path(__file__).parent / "images"


def demo(tiny: KATok) -> None:
    pixels = to_pixels(demo_clip()[:, 14:30])
    coded = round_trip(tiny, pixels, with_mask=True)
    write_video(beside(pixels, masked(pixels, coded.kept), to_pixels(coded.video))[:, 10:11], IMAGES / "demo.png")


def samples(tiny: KATok) -> None:
    generator = load_generator("tiny-generator")
    drawn = generator.draw(torch.arange(4).repeat_interleave(2), generator=torch.Generator().manual_seed(0))
    videos = to_pixels(generator.decode(drawn.latents, drawn.counts, tiny, positions=drawn.positions))
    masks = (255 * pixel_mask(mask, tiny.config.patch)[-1].byte().expand(3, 1, -1, -1) for mask in drawn.mask)
    strips = [beside(mask, strip(video)) for mask, video in zip(masks, videos, strict=True)]
    write_video(above(*map(beside, strips[::2], strips[1::2])), IMAGES / "samples.png")


def toy_gate(runs: list[Path]) -> None:
    figure, axes = _plots.figure(2)
    for run in runs:
        weight = yaml.safe_load((run / "training.yaml").read_text())["loss"]["sparsity"]
        rows = [row for row in map(json.loads, (run / "metrics.jsonl").read_text().splitlines()) if "loss" not in row]
        for panel, name in zip(axes, ("tokens", "psnr"), strict=True):
            panel.plot(_plots.column(rows, "step"), _plots.column(rows, f"validation/{name}"), label=f"λ = {weight}")
    axes[0].set(xlabel="step", ylabel="tokens kept, of 11")
    axes[1].set(xlabel="step", ylabel="PSNR (dB)")
    axes[0].legend()
    (IMAGES / "toy-gate.png").write_bytes(_plots.png(figure))


if __name__ == "__main__":
    model = KATok.from_pretrained("tiny")
    demo(model)
    samples(model)
    if sys.argv[1:]:
        toy_gate([Path(run) for run in sys.argv[1:]])
