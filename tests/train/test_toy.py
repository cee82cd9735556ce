"""The paper's own architecture learns, from random weights, with its gate and sparsity loss on."""

import dataclasses
import shutil

import pytest
import torch
import torch.nn.functional as F

from katok import KATok, TokenizerConfig
from katok.train import load_config
from katok.video import psnr
from katok.video._drawing import blank_and_busy_clip
from tests.train.runs import log, train

SIZES = {
    "width", "heads", "mlp_ratio", "latent_channels", "encoder_layers", "decoder_layers",
    "patch", "decoder_patch", "passes", "overlap",
}  # fmt: skip


def test_the_toy_differs_from_the_papers_model_only_in_size():
    toy = dataclasses.asdict(load_config("toy-paper").model)
    paper = dataclasses.asdict(TokenizerConfig())
    assert {name for name in paper if toy[name] != paper[name]} <= SIZES


@pytest.mark.slow
@pytest.mark.longest
def test_the_decoder_learns_the_gate_drops_the_blanks_and_lambda_moves_the_count(tmp_path):
    config = load_config("toy-paper")
    weights = (0, config.loss.sparsity, 1)
    short = 500  # by then the two extremes have settled

    # Up to the ramp the weight has no effect, so the three runs share those steps.
    train("toy-paper", f"output={tmp_path / 'start'}", f"steps={config.loss.ramp[0]}")
    scores = []
    for weight in weights:
        run = shutil.copytree(tmp_path / "start", tmp_path / str(weight))
        steps = config.steps if weight == config.loss.sparsity else short
        train("toy-paper", f"output={run}", f"loss.sparsity={weight}", f"steps={steps}")
        scores.append(log(run)[-1])
    free, usual, harsh = (score["validation/tokens"] for score in scores)
    assert free - 2 > usual > harsh + 2
    assert scores[0]["validation/psnr"] > 30  # the mean colour gives 14

    random = torch.Generator().manual_seed(0)
    video = torch.stack([blank_and_busy_clip(random, 2, 12) for _ in range(128)])
    busy = F.max_pool3d(video.abs(), config.model.patch).any(1)
    model = KATok.from_pretrained(tmp_path / str(config.loss.sparsity) / "model")
    reconstruction, tokens = model.reconstruct(video)
    assert tokens.mask[~busy].float().mean() < 0.1
    assert tokens.mask[busy].float().mean() > 0.8
    assert psnr(reconstruction, video).mean() > 30
