"""What a run says of itself stays true, however it is started again."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file

from katok.train import _checkpoints, _resuming, load_config
from tests.support import katok, write_clip
from tests.train.runs import engine_for, generator_settings, log, tokenizer_settings, train


def files(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


@pytest.fixture
def finished(tmp_path):
    """The command of a run in `run`, on the clips in `data`, that has taken its one step."""
    write_clip(tmp_path / "data/a.mp4", 8)
    settings = f"data.path={tmp_path / 'data'}", "steps=1", "batch=1"
    command = "stage1", *tokenizer_settings(tmp_path / "run", None, *settings)
    train(*command)
    return command


def test_a_finished_run_refuses_what_only_training_could_make_true(finished, tmp_path):
    before = files(tmp_path / "run")
    for change, words in (
        ("loss.sparsity=0.5", "loss.sparsity from 0.01 to 0.5"),
        ("optimizer.lr=1", "optimizer.lr from 0.002 to 1.0"),
        ("optimizer.lr_scales={'*': 2}", "optimizer.lr_scales"),
        ("data.path=drawn:shapes:4", "data.path"),
        ("stream=1", "another stream"),
    ):
        katok("train", *finished, change).refused(words, "choose another output")
    write_clip(tmp_path / "data/b.mp4", 8)
    katok("train", *finished).refused("the data's fingerprint")
    assert files(tmp_path / "run") == before

    shutil.rmtree(tmp_path / "run/checkpoints")
    katok("train", *finished).refused("holds a trained model")


def test_a_finished_run_exports_again_and_keeps_its_record(finished, tmp_path):
    run = tmp_path / "run"
    before = files(run)
    shutil.rmtree(run / "model")
    moved = (tmp_path / "data").rename(tmp_path / "moved")
    train(*finished, "log_every=7", f"data.path={moved}")
    assert files(run) == before

    train(*finished, f"data.path={moved}", "export_dtype=float16")
    assert load_file(run / "model/model.safetensors")["gate.mu.bias"].dtype == torch.float16
    assert load_config(str(run / "model/training.yaml")).export_dtype == "float16"


def test_a_later_stage_notices_that_its_start_was_redone_or_is_outdated(finished, tmp_path):
    later = *finished, f"init={tmp_path / 'run/model'}", f"output={tmp_path / 'later'}"
    train(*later)
    shutil.move(tmp_path / "run/model", tmp_path / "first")
    train(*finished, "steps=2")
    katok("train", *later).refused("the hash of init's weights")

    shutil.rmtree(tmp_path / "run/model")
    shutil.move(tmp_path / "first", tmp_path / "run/model")
    outcome = katok("train", *later, f"output={tmp_path / 'third'}")
    assert "is of step 1, but its run has gone on to step 2" in outcome.err


def test_a_run_that_ends_in_a_fault_says_so(finished, tmp_path):
    command = *finished, f"output={tmp_path / 'wild'}", "steps=3", "optimizer.lr=1e30"
    for _ in range(2):
        assert "may be spoiled: the loss was not finite" in katok("train", *command).err
    assert "# the loss was not finite" in (tmp_path / "wild/model/training.yaml").read_text()


def test_a_checkpoint_that_is_cut_short_points_to_the_one_before(finished, tmp_path):
    train(*finished, "steps=2")
    next((tmp_path / "run/checkpoints/step-00000002").glob("*.distcp")).write_bytes(b"")
    katok("train", *finished, "steps=3").refused("cannot load", "remove it")


def test_a_resume_lists_and_records_what_changed(finished, tmp_path):
    write_clip(tmp_path / "data/b.mp4", 8)
    said = train(*finished, "steps=2", "loss.sparsity=0.5").err
    assert "changed loss.sparsity from 0.01 to 0.5" in said
    assert "changed the data's fingerprint" in said
    assert "changed loss" not in train(*finished, "steps=3", "loss.sparsity=0.5").err

    changes = _checkpoints.last_record(tmp_path / "run").changes
    assert [(change.step, change.name) for change in changes] == [
        (1, "steps"),
        (1, "loss.sparsity"),
        (1, "the data's fingerprint"),
        (2, "steps"),
    ]
    exported = tmp_path / "run/model/training.yaml"
    assert "# after step 1, changed loss.sparsity from 0.01 to 0.5\n" in exported.read_text()
    assert load_config(str(exported)).loss.sparsity == 0.5
    katok("train", *finished, "steps=2").refused("already past steps=2")


def test_a_hub_id_that_has_moved_on_is_a_change(finished, monkeypatch):
    monkeypatch.setattr(_resuming, "hub_commits", lambda: {"owner/name": "old"})
    train(*finished, "steps=2")
    monkeypatch.setattr(_resuming, "hub_commits", lambda: {"owner/name": "new"})
    assert 'commit of owner/name from "old" to "new"' in train(*finished, "steps=3").err


def test_step_0_is_validated_once_though_the_run_starts_twice(tmp_path):
    settings = "steps=1", "batch=1", "data.validation=drawn:shapes:1"
    (tmp_path / "metrics.jsonl").write_text('{"step": 0, "validation/psnr": 99}\n')
    train("stage1", *tokenizer_settings(tmp_path, None, *settings))
    train("stage1", *tokenizer_settings(tmp_path, None, *settings, "steps=2"))
    rows = [row for row in log(tmp_path) if "validation/psnr" in row]
    assert [row["step"] for row in rows] == [0, 1, 2]
    assert rows[0]["validation/psnr"] < 99


def test_each_stage_has_its_own_batches_and_noise(tmp_path):
    batches = set()
    noises = set()
    for stage in ("stage1", "stage2", "stage3"):
        recipe = engine_for(stage, tokenizer_settings(tmp_path)).recipe
        (part,) = next(recipe.steps(0)).parts
        batches.add(part.pixels.numpy().tobytes())
        noises.add(recipe.randoms("gate", part.numbers)[0].initial_seed())
    assert len(batches) == len(noises) == 3


def test_a_generators_stream_changes_its_batches(latents, tmp_path):
    def labels(*more):
        settings = generator_settings(tmp_path, latents / "cache", "batch=12", *more)
        return next(engine_for("ucf101-naive", settings).recipe.steps(0)).parts[0].labels.tolist()

    assert labels() != labels("stream=1")


def test_a_run_takes_the_stream_after_that_of_its_init(finished, tmp_path):
    init = f"init={tmp_path / 'run/model'}"
    assert load_config("fine-tune", [init]).stream == 1
    assert load_config("fine-tune", [init, "stream=0"]).stream == 0


def test_a_stage_that_the_first_release_began_goes_on_as_it_began(tmp_path):
    def command(run, *more):
        settings = tokenizer_settings(tmp_path / run, None, "batch=1", *more)
        return "stage2", *settings

    def as_bundled(run, steps):
        return [item for item in command(run, f"steps={steps}") if "ema_warmup" not in item]

    constant = "optimizer.schedule=constant"
    train(*command("whole", "stream=0", "steps=3", constant))
    train(*command("old", "stream=0", "steps=1", constant))
    path = _checkpoints.latest(tmp_path / "old") / "run.json"
    record = json.loads(path.read_text())
    del record["config"]["stream"], record["config"]["ema_warmup"]
    first_keys = ("format", "step", "seconds", "config", "model")
    path.write_text(json.dumps({"version": 1} | {key: record[key] for key in first_keys}))

    for steps in (2, 3):
        assert "keeps stream=0, as it began" in train(*as_bundled("old", steps), constant).err
    whole, old = (load_file(tmp_path / run / "model/model.safetensors") for run in ("whole", "old"))
    torch.testing.assert_close(old, whole, atol=0, rtol=0)


@pytest.mark.parametrize(("warmup", "decay"), [("true", 0.1), ("false", 0.9)])
def test_the_ema_warms_up_only_if_asked(warmup, decay, tmp_path):
    settings = tokenizer_settings(tmp_path, None, "ema_decay=0.9", f"ema_warmup={warmup}")
    engine = engine_for("stage1", settings)
    name = "tokenizer.unpatchifier.bias"  # which starts at zero
    engine.step(next(engine.recipe.steps(0)).parts, 0)
    weight = engine.recipe.networks["autoencoder"].module.get_parameter(name)
    assert weight.any()
    torch.testing.assert_close(engine.averaged_weights()[name], (1 - decay) * weight)


def test_a_run_too_short_for_its_ema_is_warned_of(tmp_path):
    settings = tokenizer_settings(tmp_path, None, "steps=1", "batch=1", "ema_warmup=false")
    assert "still 100% the first weights" in train("stage1", *settings).err
