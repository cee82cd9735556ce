"""Each stage of the tokenizer trains on a GPU with its frozen networks, and its waits are counted."""

import pytest

from katok.train._engine import Engine
from tests.support import katok, small_tokenizer
from tests.train.runs import grid_settings, tokenizer_settings

pytestmark = pytest.mark.slow

ON_THE_DEVICE = ("device=cuda", "batch=1", "steps=2")


@pytest.fixture
def train(pretend_gpu, monkeypatch):
    """Runs two steps. Gives the waits from the end of the first to the end of the second."""
    step = Engine.step
    waits = []

    def noting(*arguments):
        values = step(*arguments)
        waits.append(pretend_gpu.waits.copy())
        return values

    def run(config, settings):
        outcome = katok("train", config, *settings)
        assert outcome.status == 0, outcome.err
        assert pretend_gpu.launches["attention_backward_keys"]
        return waits[-1] - waits[-2]

    monkeypatch.setattr(Engine, "step", noting)
    return run


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize("stage", ["stage1", "stage2", "stage3"])
def test_a_stage_waits_only_to_count_the_decoders_rows(
    train, frozen_networks, stage, precision, tmp_path
):
    small_tokenizer().save_pretrained(tmp_path / "start")
    own = {
        "stage1": ["data.validation=drawn:shapes:1"],
        "stage2": [f"init={tmp_path / 'start'}", "data.shapes=[[8,32,40],[8,40,32]]"],
        "stage3": [f"init={tmp_path / 'start'}"],
    }
    more = *ON_THE_DEVICE, f"precision={precision}", *own[stage]
    waits = train(stage, tokenizer_settings(tmp_path / "run", frozen_networks, *more))
    assert waits.total() == 1
    assert all("compact/" in place for place in waits)


def test_the_grid_architecture_with_image_lpips_never_waits(train, frozen_networks, tmp_path):
    lpips = "loss.lpips=1", f"pretrained.vgg={frozen_networks.vgg}", "data.shapes=[[4,32,32]]"
    settings = grid_settings(tmp_path, *ON_THE_DEVICE, "precision=bf16", *lpips)
    assert not train("tiny-v2-first", settings)
