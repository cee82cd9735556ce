"""Runs that are killed or stopped, and started again."""

import signal

import pytest

from tests.train.cluster import GRADIENTS, WRITE, Kill, launch, succeed
from tests.train.runs import (
    assert_same_model,
    generator_settings,
    log,
    steps_saved,
    tokenizer_settings,
    train,
)

pytestmark = pytest.mark.slow

SHORT = "steps=6", "save_every=2", "log_every=1"


@pytest.mark.parametrize("recipe", ["stage3", "ucf101-cascaded"])
@pytest.mark.parametrize(("nodes", "ranks"), [(1, None), (2, 2)], ids=["alone", "two-nodes"])
def test_a_run_killed_in_a_step_and_in_a_save_ends_with_the_same_bits(
    recipe, nodes, ranks, latents, tmp_path
):
    def command(run):
        if recipe == "stage3":
            return "katok", "train", recipe, *tokenizer_settings(run, None, *SHORT)
        return "katok", "train", recipe, *generator_settings(run, latents / "cache", *SHORT)

    killed = tmp_path / "killed"
    whole = tmp_path / "whole"
    # The last node dies in step 3, and then the first while it saves step 4.
    for kill in (Kill(GRADIENTS, calls=3, node=nodes - 1), Kill(WRITE, calls=1, node=0)):
        outcomes = launch(*command(killed), nodes=nodes, ranks=ranks, kill=kill)
        assert outcomes[kill.node].status == -signal.SIGKILL, outcomes[kill.node].err
        assert all(outcome.status for outcome in outcomes)
        assert steps_saved(killed) == [2]
    assert list((killed / "checkpoints").glob("*4.partial/*.distcp"))

    said = succeed(*command(killed), nodes=nodes, ranks=ranks)
    assert "resuming from step 2" in said
    assert f"with {nodes * (ranks or 1)} rank(s)" in said
    succeed(*command(whole), nodes=nodes, ranks=ranks)
    assert_same_model(killed, whole)
    losses = [[(row["step"], row["loss"]) for row in log(run)] for run in (killed, whole)]
    assert losses[0] == losses[1]
    assert not list((killed / "checkpoints").glob("*.partial"))


def test_sigterm_saves_and_the_run_goes_on_with_other_numbers_of_ranks(tmp_path):
    def settings(run, *more):
        steady = "optimizer={lr: 1e-4, schedule: constant}", "gan.optimizer.lr=0"
        return "stage3", *tokenizer_settings(run, None, *steady, *more)

    moved = tmp_path / "moved"
    sigterm = Kill(GRADIENTS, calls=3, number=signal.SIGTERM)
    succeed("katok", "train", *settings(moved, "steps=8", "data.workers=1"), kill=sigterm)
    assert steps_saved(moved) == [3]
    assert not (moved / "model").exists()

    validated = settings(moved, "steps=6", "data.validation=drawn:shapes:3")
    assert "resuming from step 3" in succeed("katok", "train", *validated, ranks=2)
    assert "resuming from step 6" in train(*settings(moved, "steps=8")).err
    train(*settings(tmp_path / "whole", "steps=8"))
    assert_same_model(moved, tmp_path / "whole", 2e-5)
