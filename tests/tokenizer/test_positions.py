"""A CPU makes each shape's tables once, and no way of calling the model spoils them for the next."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

from katok.tokenizer import _positions
from tests.support import GRID, small_tokenizer

CPU = torch.device("cpu")


@pytest.mark.parametrize("changes", [{"latent_positions": True, "slab_group": 2}, GRID])
def test_tables_made_in_inference_mode_serve_training(changes, monkeypatch):
    made = []
    make = _positions.rope3d_table
    monkeypatch.setattr(_positions, "rope3d_table", lambda *x: made.append(x) or make(*x))
    model = small_tokenizer(**changes)
    video = torch.rand(1, 3, 8, 8, 56)  # a shape of this test's own
    with torch.inference_mode():
        model.reconstruct(video)
    assert made
    made.clear()
    model(video).reconstruction.square().mean().backward()
    assert not made
    assert model.encoder.patchifier.weight.grad.any()


def test_a_traced_table_is_not_remembered():
    with FakeTensorMode():
        _positions.slab_phase((3, 1, 1), 2, CPU)
    assert _positions.slab_phase((3, 1, 1), 2, CPU).tolist() == [0, 1, 0]
