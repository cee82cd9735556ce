"""Attention in bfloat16, packed and long, as the models run it."""

import functools

import pytest
import torch

import katok_kernels as K
from katok_kernels._backends import OUTSIDE
from tests.gpu.support import assert_near
from tests.kernels.support import offsets, results

# The longest is a clip of 512×512×32. Some end on a tile's edge, and some just past one.
LENGTHS = {"real": [33_282, 0, 4610, 1, 128, 129, 366], "pretend": [290, 0, 1, 129]}
SPARE_ROWS = 3


def assert_attends(backend, lengths, width, biased):
    cu = offsets(lengths).cuda()
    longest = max(lengths)
    total = sum(lengths) + SPARE_ROWS
    given = [*torch.randn(total, 3, 2, width, device="cuda").bfloat16().unbind(1)]
    if biased:
        bias = torch.rand(total, device="cuda").log()
        bias[::7] = -torch.inf
        given.append(bias)

    def op(backend, q, k, v, bias=None):
        return K.varlen_attention(q, k, v, cu, cu, longest, longest, key_bias=bias, backend=backend)

    exact = results(functools.partial(op, "reference"), given, wide=True)
    found = results(functools.partial(op, backend), given)
    for ours, truth in zip(found, exact, strict=True):
        assert not ours[-SPARE_ROWS:].any()
        parts = zip(*(x[:-SPARE_ROWS].split(lengths) for x in (ours, truth)), strict=True)
        for sequence, expected in parts:
            if len(sequence) > 1:  # one key leaves gradients that are zero but for rounding
                assert_near(sequence, expected, 0.02)
        assert ours.isfinite().all()
    return found, results(functools.partial(op, backend), given)


@pytest.mark.parametrize(("width", "biased"), [(48, False), (48, True), (72, False)])
def test_each_packed_sequence_matches_the_reference_and_its_bits_repeat(gpu, width, biased):
    found, again = assert_attends("triton", LENGTHS[gpu], width, biased)
    assert all(map(torch.equal, found, again))


@pytest.mark.gpu
@pytest.mark.parametrize("backend", OUTSIDE)
@pytest.mark.parametrize(("width", "biased"), [(48, True), (72, False)])
def test_other_libraries_match_it_too(backend, width, biased):
    if not (status := K.backends(backend)[backend]):
        pytest.skip(status.detail)
    assert_attends(backend, LENGTHS["real"], width, biased)
