import dataclasses
import math

import pytest
import yaml

from katok import InputError, TokenizerConfig
from katok._base import bundled_configs
from katok.tokenizer._config import PRESETS
from katok.train import _schedules
from katok.train._config import OptimizerConfig
from katok.train._loading import load_config
from tests.support import katok


def bundled(name):
    return load_config(name, dry_run=True)


@pytest.mark.parametrize("name", bundled_configs())
def test_every_bundled_config_has_a_dry_run_that_reads_back_the_same(name, tmp_path):
    out = katok("train", name, "--dry-run", "--ranks", 8).out
    assert "# parameters:" in out
    assert "GB of host memory a rank" in out
    assert 0 <= float(out.partition("a pass: ")[2].split()[0]) < 141  # an H200's memory
    (tmp_path / "resolved.yaml").write_text(out)
    assert bundled(str(tmp_path / "resolved.yaml")) == bundled(name)


def test_the_stages_are_the_papers_and_follow_each_other():
    first, second, third = (bundled(f"stage{number}") for number in (1, 2, 3))
    assert [(run.steps, run.batch, run.optimizer.lr) for run in (first, second, third)] == [
        (210_000, 256, 5e-5),
        (30_000, 256, 5e-5),
        (50_000, 256, 1e-6),
    ]
    assert (second.init, third.init) == (f"{first.output}/model", f"{second.output}/model")
    assert (len(set(third.data.shapes)), second.gan.weight, third.gan.weight) == (10, 0, 0.1)
    assert first.model == TokenizerConfig()
    assert [bundled(name).model for name in ("image16", "image32")] == [
        PRESETS["image16"],
        PRESETS["image32"],
    ]


def test_the_papers_configs_have_its_plain_ema():
    names = [name for name in bundled_configs() if not name.startswith("small/")]
    assert {(run.ema_decay, run.ema_warmup) for run in map(bundled, names)} == {(0.9999, False)}


def test_each_ablation_changes_one_section_of_the_full_model():
    full = dataclasses.asdict(bundled("ablation/full"))
    names = [n for n in bundled_configs() if n.startswith("ablation/no-")]
    assert len(names) == 6
    for name in names:
        assert (
            len(
                [
                    key
                    for key, value in dataclasses.asdict(bundled(name)).items()
                    if value != full[key]
                ]
            )
            == 2
        )  # and output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes(
        "extends: stage1\r\nsteps: 2e3\r\noptimizer:\r\n  lr: 1e-4\r\n".encode(encoding)
    )
    assert load_config(str(tmp_path / "a.yaml")) == load_config(
        "stage1", ["optimizer.lr=0.0001", "steps=2000"]
    )


@pytest.mark.parametrize(
    "path", ["my clips/#1", "drawn:shapes", "2024", "0123", "1e3", "no", "a,b"]
)
def test_a_path_stays_as_typed(path):
    assert load_config("stage1", [f"data.path={path}"]).data.path == path


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("optimizer.lrr=1", "did you mean optimizer.lr?"),
        ("optimiser.lr=1", "did you mean optimizer?"),
        ("lr=1", "did you mean optimizer.lr?"),
        ("steps=many", "steps must be a whole number"),
        ("steps=0", "steps must be at least 1"),
        ("precision=fp8", "one of bf16, fp32"),
        ("optimizer.lr=.nan", "must be a number"),
        ("data.shapes=[[15,256,256]]", "multiples"),
        ("data.shapes=[", "not valid YAML"),
        ("steps", "key=value"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_cause(override, cause):
    katok("train", "stage1", override, "--dry-run").refused(cause)


def test_wrong_files_are_refused(tmp_path):
    katok("train", "stage7").refused("nearest bundled one is tokenizer/stage")
    katok("train", "stage1", "tensorboard=false", f"output={tmp_path / 'run'}").refused("data.path")
    for text, cause in (
        ("steps: 1\nsteps: 2", "twice"),
        ("extends: a.yaml", "itself"),
        (yaml.dump({"version": 3}), "newer"),
    ):
        (tmp_path / "a.yaml").write_text(text)
        with pytest.raises(InputError, match=cause):
            load_config(str(tmp_path / "a.yaml"))


def test_the_schedules():
    assert [_schedules.ramp(step, 5000, 20000) for step in (0, 5000, 8000, 20000, 10**6)] == [
        0,
        0,
        0.2,
        1,
        1,
    ]
    taus = [_schedules.temperature(step, 2.0, 0.1, 10000) for step in (0, 5000, 10000, 20000)]
    assert taus == pytest.approx([2, math.sqrt(0.2), 0.1, 0.1])
    rates = [
        _schedules.learning_rate(OptimizerConfig(lr=1, warmup=10), step, 110)
        for step in (0, 9, 10, 60, 110)
    ]
    assert rates == pytest.approx([0.1, 1, 1, 0.5, 0])
    assert (_schedules.ema_decay(0.9999, 0), _schedules.ema_decay(0.9999, 10**6)) == (0.1, 0.9999)
