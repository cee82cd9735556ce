import math

import pytest
import torch

from katok_kernels import rope3d, rope3d_table
from katok_kernels.internal import rope3d_pair
from tests.kernels.support import (
    assert_agrees,
    every_kernel,
    every_kernel_in_low_precision,
    strided,
)


def rotation(positions):
    def op(backend, x, weight=None):
        table = None if positions is None else rope3d_table(positions.to(x.device), x.shape[-1])
        return rope3d(x, table, norm_weight=weight, backend=backend)

    return op


def test_three_bands_of_adjacent_pairs_turn_and_the_rest_stay():
    x = torch.arange(1.0, 17.0)
    position = (2.0, -1.5, 7.0)
    expected = x.clone()
    for axis in range(3):
        for pair in range(2):
            turned = complex(*x[4 * axis + 2 * pair :][:2]) * math.e ** (
                1j * position[axis] * 10000 ** (-pair / 2)
            )
            expected[4 * axis + 2 * pair :][:2] = torch.tensor([turned.real, turned.imag])
    found = rope3d(
        x.view(1, 1, 16), rope3d_table(torch.tensor([position]), 16), backend="reference"
    )
    torch.testing.assert_close(found.flatten(), expected)


@every_kernel
@pytest.mark.parametrize("width", [48, 64, 72, 4, 18, 128])
@pytest.mark.parametrize("tokens", [0, 1, 77])
def test_rotation_and_norm_agree_with_the_reference(target, width, tokens):
    x = strided(2, tokens, 3, width)
    weight = strided(width)
    assert_agrees(target, rotation(9 * torch.randn(tokens, 3)), [x, weight])
    assert_agrees(target, rotation(9 * torch.randn(2, tokens, 3)), [x])
    assert_agrees(target, rotation(None), [torch.randn(tokens, 3, 3, width)[:, 1], weight])
    if tokens:
        target.assert_ran("rope_forward", "rope_backward")


@every_kernel_in_low_precision
def test_low_precision_is_within_twice_pytorchs_error(target, dtype):
    assert_agrees(
        target,
        rotation(9 * torch.randn(50, 3)),
        [torch.randn(50, 4, 48).to(dtype), torch.randn(48)],
    )


@every_kernel
def test_positions_get_gradients(target):
    def op(backend, x, positions, weight):
        return rope3d(x, rope3d_table(positions, 12), norm_weight=weight, backend=backend)

    assert_agrees(target, op, [torch.randn(2, 5, 2, 12), torch.randn(5, 3), torch.randn(12)])


def test_each_band_turns_by_its_own_axis_and_frequencies():
    table = rope3d_table(torch.tensor([[2.0, 5.0, -3.0]]), 12, theta=100.0, bands=(2, 0, 8))
    angles = torch.tensor([2.0, *(-3 * 100 ** (-pair / 4) for pair in range(4))])
    torch.testing.assert_close(table[0], torch.stack([angles.cos(), angles.sin()], dim=-1))


def test_the_half_layout_is_the_interleaved_one_with_its_channels_reordered():
    x = torch.randn(7, 2, 12)
    table = torch.randn(7, 5, 2)
    order = torch.tensor([0, 5, 1, 6, 2, 7, 3, 8, 4, 9, 10, 11])
    halves = rope3d(x, table, interleaved=False, backend="reference")
    torch.testing.assert_close(
        halves[..., order], rope3d(x[..., order], table, backend="reference")
    )


@every_kernel
@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize(
    ("width", "pairs"), [(128, 64), (64, 9), (80, 40), (7, 3), (48, 0), (256, 125)]
)
def test_any_table_in_either_layout_agrees_with_the_reference(target, width, pairs, interleaved):
    def op(backend, x, table, weight=None):
        return rope3d(x, table, norm_weight=weight, interleaved=interleaved, backend=backend)

    x = strided(2, 5, 3, width)
    assert_agrees(target, op, [x, torch.randn(5, pairs, 2), torch.randn(width)])
    assert_agrees(target, op, [x, torch.randn(2, 5, pairs, 2)])
    target.assert_ran("rope_forward", "rope_backward")


def pair(positions):
    def op(backend, qkv, q_weight, k_weight):
        table = None if positions is None else rope3d_table(positions.to(qkv.device), qkv.shape[-1])
        q, k, _ = qkv.unbind(-3)
        if backend != "reference":
            return rope3d_pair(q, k, table, q_weight, k_weight, backend=backend)
        return (
            rope3d(q, table, norm_weight=q_weight, backend=backend),
            rope3d(k, table, norm_weight=k_weight, backend=backend),
        )

    return op


@every_kernel
@pytest.mark.parametrize(("tokens", "width"), [(21, 48), (1, 72), (0, 8)])
def test_a_pair_is_normed_and_rotated_as_each_would_be_alone(target, tokens, width):
    weights = [strided(width), torch.randn(width)]
    assert_agrees(
        target, pair(torch.randn(tokens, 3)), [torch.randn(2, tokens, 3, 2, width), *weights]
    )
    assert_agrees(target, pair(None), [strided(tokens, 3, 2, width), *weights])
    if tokens:
        target.assert_ran("rope_forward", "rope_backward")


@every_kernel_in_low_precision
def test_a_pair_takes_weights_in_half_precision_too(target, dtype):
    inputs = [torch.randn(9, 3, 2, 48), *torch.randn(2, 48)]
    assert_agrees(target, pair(torch.randn(9, 3)), [x.to(dtype) for x in inputs])
