"""Wrong arguments, and the choice of back end."""

import numpy as np
import pytest
import torch

import katok_kernels as K
from katok_kernels import _backends, _native
from tests.kernels.support import offsets, on

X = torch.ones(6, 2, 12)
DENSE = torch.ones(1, 6, 2, 12)
ROWS = torch.ones(6, 8)
CU = offsets([2, 4])
MODULATION = torch.ones(2, 8)
LOGITS = torch.ones(1, 6, 2)
MU = torch.ones(1, 6, 4)
KEEP = torch.ones(1, 6, dtype=torch.bool)


def varlen(backend, cu_q=CU, cu_k=CU, longest=6, **options):
    return K.varlen_attention(X, X, X, cu_q, cu_k, longest, 6, backend=backend, **options)


WRONG = [
    ("q", lambda b: K.attention(X, X, X, backend=b)),
    ("q", lambda b: K.attention(*[torch.ones(1, 2, 1, 0)] * 3, backend=b)),
    ("q", lambda b: K.attention(*[torch.ones(1, 2, 1, 257)] * 3, backend=b)),
    ("q", lambda b: K.attention(DENSE.long(), DENSE, DENSE, backend=b)),
    ("k", lambda b: K.attention(DENSE[:, :, :1], DENSE, DENSE, backend=b)),
    ("k", lambda b: K.attention(torch.ones(1, 6, 3, 12), DENSE, DENSE, backend=b)),
    ("v", lambda b: K.attention(DENSE, DENSE[:, :, :1], DENSE, backend=b)),
    ("key_bias", lambda b: K.attention(DENSE, DENSE, DENSE, key_bias=KEEP.long(), backend=b)),
    ("scale", lambda b: K.attention(DENSE, DENSE, DENSE, scale=torch.ones(2), backend=b)),
    ("window_size", lambda b: varlen(b, window_size=3)),
    ("window_size", lambda b: varlen(b, window_size=(-2, 0))),
    ("window_size", lambda b: varlen(b, window_size=(1.5, 0))),
    ("bands", lambda b: K.rope3d_table(torch.ones(5, 3), 12, bands=(4, 4, 6))),
    ("bands", lambda b: K.rope3d_table(torch.ones(5, 3), 12, bands=(3, 3, 6))),
    ("positions", lambda b: K.rope3d_table(torch.ones(5, 3), 12, bands=(6, 6))),
    (
        "eps",
        lambda b: K.adaln(
            ROWS, MODULATION, MODULATION, CU, eps=torch.ones((), requires_grad=True), backend=b
        ),
    ),
    ("cu_seqlens", lambda b: K.adaln(ROWS, MODULATION, MODULATION, backend=b)),
    ("gate", lambda b: K.gated_residual(ROWS[None], ROWS[None], MODULATION, backend=b)),
    ("k", lambda b: K.attention(DENSE, DENSE.half(), DENSE, backend=b)),
    ("k", lambda b: K.attention(DENSE, DENSE.to("meta"), DENSE, backend=b)),
    ("v", lambda b: K.attention(DENSE, DENSE, DENSE[:, :5], backend=b)),
    ("key_bias", lambda b: K.attention(DENSE, DENSE, DENSE, key_bias=torch.ones(6), backend=b)),
    ("rope", lambda b: varlen(b, rope=K.rope3d_table(torch.ones(5, 3), 12))),
    ("rope", lambda b: varlen(b, rope=K.rope3d_table(torch.ones(6, 3), 48))),
    ("cu_seqlens_q", lambda b: varlen(b, cu_q=CU.long())),
    ("cu_seqlens_q", lambda b: varlen(b, cu_q=offsets([2, 5]))),
    ("cu_seqlens_q", lambda b: varlen(b, cu_q=offsets([4, -1]))),
    ("cu_seqlens_k", lambda b: varlen(b, cu_k=offsets([6]))),
    ("cu_seqlens_k", lambda b: varlen(b, cu_k=CU - 1)),
    ("max_seqlen_q", lambda b: varlen(b, longest=3)),
    ("positions", lambda b: K.rope3d_table(torch.ones(5, 2), 12)),
    ("table", lambda b: K.rope3d(X, torch.ones(6, 7, 2), backend=b)),
    ("norm_weight", lambda b: K.rope3d(X, None, norm_weight=torch.ones(11), backend=b)),
    ("logits", lambda b: K.gumbel_gate(MU, MU, MU, 1.0, backend=b)),
    ("logvar", lambda b: K.gumbel_gate(LOGITS, MU, LOGITS, 1.0, backend=b)),
    ("noise", lambda b: K.gumbel_gate(LOGITS, MU, MU, 1.0, noise=LOGITS, backend=b)),
    ("tau", lambda b: K.gumbel_gate(LOGITS, MU, MU, 0.0, backend=b)),
    ("registers", lambda b: K.gate_compact(LOGITS, MU, registers=-1, backend=b)),
    ("keep", lambda b: K.compact(MU, KEEP.float(), backend=b)),
    ("count", lambda b: K.compact(MU, KEEP, count=5, backend=b)),
    ("index", lambda b: K.expand(ROWS, torch.arange(1, 7), (1, 6), backend=b)),
    ("index", lambda b: K.expand(ROWS, torch.zeros(6).long(), (1, 6), backend=b)),
    ("shape", lambda b: K.expand(ROWS, torch.arange(6), (1, 6, 7), backend=b)),
    ("shift", lambda b: K.adaln(ROWS, ROWS, MODULATION, CU, backend=b)),
    ("cu_seqlens", lambda b: K.adaln(ROWS, MODULATION, MODULATION, offsets([2, 9]), backend=b)),
    ("cu_seqlens", lambda b: K.gated_residual(ROWS, ROWS, MODULATION, offsets([6]), backend=b)),
    ("y", lambda b: K.gated_residual(ROWS, MODULATION, MODULATION, CU, backend=b)),
]


@on("cpu-portable", "reference", "triton-interpreter")  # these tensors are on the host
@pytest.mark.parametrize(("argument", "call"), WRONG, ids=[name for name, _ in WRONG])
def test_a_wrong_argument_is_named(target, argument, call):
    with pytest.raises(ValueError, match=rf"^{argument} "):
        call(target.backend)


def test_the_default_on_a_cpu_is_the_fastest_build(monkeypatch):
    monkeypatch.delenv("KATOK_CPU_ISA", raising=False)
    loaded = []
    load = _native.load
    monkeypatch.setattr(_native, "load", lambda name: loaded.append(name) or load(name))
    varlen(None)
    assert loaded[-1] == f"cpu_{_native.runnable_isas()[-1]}"


def test_a_back_end_asked_for_by_name_never_falls_back(monkeypatch):
    with pytest.raises(ValueError, match="backend must be one of"):
        K.adaln(ROWS, MODULATION, MODULATION, CU, backend="flash_attn")
    with pytest.raises(ValueError, match="float64"):
        K.rope3d(X.double(), None, backend="cpu")
    with pytest.raises((K.BackendUnavailable, ValueError), match="xformers"):
        varlen("xformers")
    monkeypatch.setenv("KATOK_CPU_ISA", "sse9")
    for backend in ("cpu", None):
        with pytest.raises(K.BackendUnavailable, match="KATOK_CPU_ISA=sse9"):
            varlen(backend)


def test_with_no_library_the_default_warns_and_takes_the_reference(monkeypatch, tmp_path):
    monkeypatch.setattr(_native, "_FOLDER", tmp_path)
    monkeypatch.setattr(_backends, "_chosen", {})
    monkeypatch.setattr(_backends, "_warned", set())
    monkeypatch.setattr(_native, "load", _native.load.__wrapped__)
    monkeypatch.setattr(_native, "runnable_isas", _native.runnable_isas.__wrapped__)
    assert "C++17 compiler" in K.backends()["cpu"].detail
    with pytest.warns(UserWarning, match="reference path"):
        torch.testing.assert_close(varlen(None), X)


def test_a_second_derivative_raises_rather_than_being_wrong():
    x = torch.randn(6, 2, 12, requires_grad=True)
    (gradient,) = torch.autograd.grad(
        K.rope3d(x, None, norm_weight=torch.ones(12)).square().sum(), x, create_graph=True
    )
    with pytest.raises(RuntimeError, match="second derivative"):
        gradient.sum().backward()


@pytest.mark.parametrize(
    ("op", "options"),
    [
        (
            lambda x, **more: K.gate_compact(x[..., 0, :2], x[:, :, 1], **more),
            {"registers": 1, "count": 18},
        ),
        (
            lambda x, **more: K.rope3d(x, torch.ones(9, 2, 2), norm_weight=x[0, 0, 0], **more),
            {"interleaved": False, "eps": 1.0},
        ),
        (lambda x, **more: K.attention(x, x, x, **more), {"scale": 2.0, "causal": True}),
        (lambda x, **more: K.adaln(x[:, :, 0], x[:, 0, 0], x[:, 1, 0], **more), {"eps": 1.0}),
        (
            lambda x, **more: K.gumbel_gate(
                *[x[..., 0, :2]] * 3, gumbel=x[..., 1, :2], noise=x[..., 1, :2], **more
            ),
            {"tau": 2.0, "registers": 1, "floor": 0.0, "scale_latents": False},
        ),
    ],
)
def test_numpy_scalars_and_whole_numbers_stand_for_pythons_own(op, options):
    x = torch.randn(2, 9, 2, 8)
    expected = op(x, **options)
    as_numpy = {name: np.asarray(value)[()] for name, value in options.items()}
    as_whole = {
        name: int(value) if type(value) is float else value for name, value in options.items()
    }
    for others in (as_numpy, as_whole):
        torch.testing.assert_close(op(x, **others), expected, atol=0, rtol=0)


def test_a_numpy_scale_compiles():
    x = torch.randn(2, 9, 2, 8)

    def attend():
        return K.attention(x, x, x, scale=1 / np.sqrt(8))

    torch.testing.assert_close(torch.compile(attend, backend="eager", fullgraph=True)(), attend())
