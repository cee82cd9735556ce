import runpy
from pathlib import Path

import pytest
import torch

from katok_kernels import expand, nn, rope3d


def test_attention_is_pytorchs_multi_head_attention():
    ours, theirs, x = nn.Attention(24, 2), torch.nn.MultiheadAttention(24, 2, batch_first=True), torch.randn(2, 7, 24)
    theirs.in_proj_weight, theirs.in_proj_bias, theirs.out_proj = ours.qkv.weight, ours.qkv.bias, ours.output
    bias = torch.randn(2, 7)
    torch.testing.assert_close(ours(x, key_bias=bias), theirs(x, x, x, key_padding_mask=bias)[0])


@pytest.mark.parametrize("latent_channels", [None, 24])
def test_packed_inference_equals_masked_inference(latent_channels):
    gate, layer = nn.GumbelGate(24, latent_channels, registers=1).eval(), nn.Attention(24, 2, qk_norm=True)
    x = torch.randn(3, 11, 24)
    out = gate(x)
    assert set(out.mask.unique().tolist()) == {0, 1}
    values, index, cu_seqlens = gate.pack(x)
    expected = layer(out.latents, key_bias=out.key_bias) * out.mask[..., None]
    torch.testing.assert_close(expand(layer(values, cu_seqlens=cu_seqlens), index, x.shape), expected)


def test_the_gate_learns_through_the_key_bias():
    gate, x = nn.GumbelGate(24), torch.randn(2, 9, 24)
    nn.Attention(24, 2)(x, key_bias=gate(x).key_bias).square().sum().backward()
    assert gate.logits.weight.grad.abs().sum() > 0


def test_the_rope_module_is_the_op():
    module, x = nn.RoPE3D(12, norm=True, theta=50.0), torch.randn(5, 2, 12)
    table = module.table(torch.randn(5, 3))
    torch.testing.assert_close(module(x, table), rope3d(x, table, norm_weight=torch.ones(12), backend="reference"))


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))["main"]()


def test_the_vit_example_learns_to_drop_tokens_and_still_classifies():
    accuracy, kept = example("vit_token_dropping.py")
    assert accuracy > 0.95
    assert kept < 0.5


def test_the_packed_example_matches_padded_attention():
    assert example("packed_attention.py") < 1e-5
