"""How a generator's run starts: from the authors' folder, and on a tokenizer whose registers differ."""

import pytest
import torch

from katok import load_generator
from tests.support import GRID, SHARED, katok, needs_shared, small_tokenizer
from tests.train.runs import COMMON, generator_settings, train

FROM_VIDEO = "data.path=drawn:shapes:4", "statistics_clips=4", "steps=1"


@needs_shared
@pytest.mark.parametrize("variant", ["cascaded", "joint"])
def test_a_generator_is_fine_tuned_from_the_authors_folder(variant, tmp_path):
    folder = SHARED / "fixtures" / variant
    command = (
        f"ucf101-{variant}",
        *COMMON,
        *FROM_VIDEO,
        f"init={folder}",
        f"tokenizer={SHARED / 'fixtures/tokenizer'}",
        "data.shapes=[[16,32,128]]",
        f"output={tmp_path}",
    )
    assert "has 7 classes and the data 4" in train(*command, "optimizer.lr=0").err
    theirs = dict(load_generator(folder).named_parameters())
    for name, weight in load_generator(tmp_path / "model").named_parameters():
        if name.endswith("label_table"):
            assert torch.equal(weight[4], theirs[name][7])
        elif name != "prior.row_table":  # which follows from the data's grid
            assert torch.equal(weight[: len(theirs[name])], theirs[name]), name

    train(*command, "steps=2")
    tuned = load_generator(tmp_path / "model")
    assert not torch.equal(tuned.content.output.weight, theirs["content.output.weight"])
    assert tuned.sample(["red-still"], solver="euler", num_steps=2)[0].isfinite().all()


def test_an_init_keeps_its_classes_and_one_that_does_not_fit_is_refused(latents, tmp_path):
    def command(run, *more):
        settings = generator_settings(tmp_path / run, latents / "cache", "steps=1", *more)
        return "ucf101-cascaded", *settings

    train(*command("first"))
    init = f"init={tmp_path / 'first/model'}"
    train(*command("second", init, "optimizer.lr=0"))
    first, second = (load_generator(tmp_path / run / "model") for run in ("first", "second"))
    torch.testing.assert_close(second.state_dict(), first.state_dict(), atol=0, rtol=0)
    assert first.config.unplaced_rows is None  # the paper's cascade, on the paper's architecture

    train(*command("unconditional", init, "conditional=false"))
    for misfit in ("model.content.width=24", "model.content.depth=1"):
        katok("train", *command("third", init, misfit)).refused("does not fit")


def test_a_new_cascade_tells_the_registers_of_a_grid_tokenizer_apart(tmp_path, monkeypatch):
    small_tokenizer(**GRID).save_pretrained(tmp_path / "grid")

    def unplaced_rows(run, *more):
        data = *FROM_VIDEO, f"tokenizer={tmp_path / 'grid'}", "data.shapes=[[8,16,16]]"
        train("ucf101-cascaded", *generator_settings(tmp_path / run, "", *data, *more))
        return load_generator(tmp_path / run / "model").config.unplaced_rows

    assert unplaced_rows("new") == unplaced_rows("new", "steps=2") == 1
    assert unplaced_rows("asked", "model.unplaced_rows=2") == 2
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(
            "katok.train.generator._start._needs_placed_registers", lambda _: False
        )
        assert unplaced_rows("old") is None
    assert unplaced_rows("old", "steps=2") is None
