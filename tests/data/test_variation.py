import random

import pytest
import torch

from katok.data._variation import recoloured, turned


@pytest.mark.parametrize(("shape", "turns"), [((4, 4), {1, 2, 3}), ((4, 6), {2})])
def test_a_turned_clip_keeps_its_shape(shape, turns):
    pixels = torch.randint(256, (3, 2, *shape), dtype=torch.uint8)
    found = [turned(pixels, random.Random(seed)) for seed in range(20)]
    assert {next(n for n in range(4) if torch.equal(x, pixels.rot90(n, (2, 3)))) for x in found} == turns


def test_recolouring_leaves_grey_alone_and_never_weakens_a_colour():
    pixels = torch.tensor([[90, 90, 90], [100, 120, 140], [0, 10, 255]], dtype=torch.uint8).T.reshape(3, 1, 1, 3)
    found = torch.stack([recoloured(pixels, random.Random(seed)) for seed in range(20)])
    assert (found[..., 0] == 90).all()
    assert (found.amax(1) - found.amin(1) >= pixels.amax(0) - pixels.amin(0)).all()
    assert set(found[..., 1].argmax(1).flatten().tolist()) == {0, 1, 2}
