"""Steps that are not finite, and a gate that has collapsed."""

import signal

import pytest
import torch

from katok.train._engine import Engine
from katok.train.tokenizer._recipe import TokenizerRecipe
from tests.support import katok
from tests.train.runs import log, steps_saved, tokenizer_settings, train


@pytest.fixture
def spoil(monkeypatch):
    """Gives a function that chooses the steps, counted from 1, at which things go wrong."""
    losses = TokenizerRecipe.losses

    def choose(not_finite=(), collapsed=(), sigterm=()):
        def spoiled(recipe, network, part, step):
            loss, values = losses(recipe, network, part, step)
            if step + 1 in sigterm:
                signal.raise_signal(signal.SIGTERM)
            values["kept_share"] = torch.full_like(loss, 0 if step + 1 in collapsed else 0.5)
            return loss * (torch.nan if step + 1 in not_finite else 1), values

        monkeypatch.setattr(TokenizerRecipe, "losses", spoiled)

    return choose


def command(run, *more):
    return "stage1", *tokenizer_settings(run, None, "batch=1", "steps=8", *more)


def failure(*arguments):
    outcome = katok("train", *arguments)
    assert outcome.status == 1
    return outcome.err.splitlines()[-1]


def test_a_bad_step_is_skipped_and_a_run_of_them_stops_with_the_checkpoint_intact(
    spoil, tmp_path, monkeypatch
):
    step_once = Engine.step
    weights = {}

    def watched(engine, parts, step):
        weights[step] = {name: x.clone() for name, x in engine.state().items()}
        return step_once(engine, parts, step)

    monkeypatch.setattr(Engine, "step", watched)
    spoil(not_finite=(2, 5, 6, 7, 8))
    line = failure(*command(tmp_path, "save_every=2", "log_every=1", "max_skipped_steps=3"))
    assert "not finite for 3 steps in a row" in line
    torch.testing.assert_close(weights[2], weights[1], atol=0, rtol=0)
    assert [row["skipped_steps"] for row in log(tmp_path)] == [0, 1, 0, 0, 1, 1, 1]
    assert steps_saved(tmp_path) == [3, 4]


def test_bad_steps_count_between_two_logs(spoil, tmp_path):
    spoil(not_finite=(1, 3, 4, 5))
    line = failure(*command(tmp_path, "steps=6", "max_skipped_steps=3"))
    assert "not finite for 3 steps in a row, up to step 5" in line
    assert not (tmp_path / "model").exists()


def test_bad_steps_count_across_a_resume(spoil, tmp_path):
    spoil(not_finite=(1, 2, 3), sigterm=(2,))
    settings = command(tmp_path, "steps=4", "max_skipped_steps=3")
    assert "saved at step 2" in train(*settings).err
    assert "3 steps in a row, up to step 3" in failure(*settings)


def test_a_gate_that_stays_collapsed_stops_the_run_and_the_healthy_checkpoint_stays(
    spoil, tmp_path
):
    spoil(collapsed=(1, 3, 4, 5, 6), sigterm=(4,))
    settings = command(tmp_path, "save_every=1", "keep_checkpoints=1", "gate.max_collapsed_steps=4")
    train(*settings)
    line = failure(*settings)
    assert "only the registers for 4 steps in a row, up to step 6" in line
    assert "the last healthy checkpoint is" in line
    assert "step-00000002 (remove the later ones" in line
    assert steps_saved(tmp_path) == [2, 4]
    assert "the model is in" in train(*settings, "gate.max_collapsed_steps=0").err


def test_a_gate_may_be_undecided_until_the_sparsity_loss_begins(spoil, tmp_path):
    spoil(collapsed=range(9))
    settings = command(tmp_path, "steps=4", "loss.ramp=[2,4]", "gate.max_collapsed_steps=2")
    assert "2 steps in a row, up to step 4" in failure(*settings)


def test_a_real_collapse_is_warned_of_once_and_stops_the_run(tmp_path):
    ruinous = "optimizer.lr=0.02", "loss.sparsity=100", "gate.max_collapsed_steps=6"
    outcome = katok("train", *command(tmp_path, "steps=60", "log_every=2", *ruinous))
    assert outcome.status == 1
    assert outcome.err.count("the gate has collapsed") == 1
    assert "only the registers for 6 steps" in outcome.err


def test_watching_an_ordinary_step_does_not_wait_for_the_device(pretend_gpu, tmp_path, monkeypatch):
    step_once = Engine.step
    waits = []

    def watched(engine, parts, step):
        waits.append(pretend_gpu.waits.total())
        values = step_once(engine, parts, step)
        pretend_gpu.clear()
        return values

    monkeypatch.setattr(Engine, "step", watched)
    said = train(*command(tmp_path, "steps=4", "log_every=2", "device=cuda")).err
    assert "training on cuda" in said
    assert [count > 0 for count in waits[1:]] == [False, True, False]
