"""What we pass to PyTorch's `varlen_attn`, FlashAttention and xformers. Their kernels run under `pytest -m gpu`."""

import functools
import importlib
import inspect
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import katok_kernels as K
from katok_kernels import _backends, _requirements
from katok_kernels.attention import _libraries
from tests.kernels import stand_ins
from tests.kernels.support import Target, assert_agrees, largest, offsets, results

LIBRARIES = ["torch", "flash_attn-2", "flash_attn-3", "flash_attn-4", "xformers"]


@pytest.fixture(autouse=True)
def open_gates(monkeypatch):
    monkeypatch.setattr(_backends, "_status", lambda name: K.BackendStatus(True, "stand-in"))
    monkeypatch.setattr(_backends, "_mismatch", lambda *_: None)


@pytest.fixture
def backend(request, monkeypatch):
    name, _, version = request.param.partition("-")
    stand_ins.install_xformers(monkeypatch)
    if version:
        stand_ins.install_flash(monkeypatch, int(version))
        monkeypatch.setattr(_libraries, "flash_version", lambda: int(version))
    with stand_ins.torch_flash_on_the_cpu():
        yield name


def on(*libraries):
    return pytest.mark.parametrize("backend", libraries, indirect=True)


def packed(backend, q, k, v, bias=None, **options):
    """One sequence is empty, and two rows belong to none."""
    cu = offsets([9, 0, 4, 20])
    return K.varlen_attention(q, k, v, cu, cu, 20, 20, key_bias=bias, backend=backend, **options)


def crossed(backend, q, k, v, bias=None, **options):
    """The second sequence has no keys, and the last has fewer keys than queries."""
    lengths = offsets([2, 5, 4, 22]), offsets([9, 0, 11, 12]), 22, 12
    return K.varlen_attention(q, k, v, *lengths, key_bias=bias, backend=backend, **options)


def dense(backend, q, k, v, bias=None, queries=7, keys=7, **options):
    q = q.unflatten(0, (5, 7))[:, :queries]
    k, v, bias = (x if x is None else x.unflatten(0, (5, 7))[:, :keys] for x in (k, v, bias))
    return K.attention(q, k, v, key_bias=bias, backend=backend, **options)


def inputs(width, dtype, key_heads=4, biased=True):
    bias = (torch.rand(35) + 1e-10).log()
    bias[[0, 9, 10, 11, 12]] = -torch.inf  # a whole sequence, and a causal query's only key
    tensors = [torch.randn(35, heads, width).to(dtype) for heads in (4, key_heads, key_heads)]
    return [*tensors, bias] if biased else tensors


def assert_within_rounding(backend, op, given):
    exact = results(functools.partial(op, "reference"), given, wide=True)
    found = results(functools.partial(op, backend), given)
    for number, (ours, truth) in enumerate(zip(found, exact, strict=True)):
        allowed = 2 * torch.finfo(given[0].dtype).eps * largest(truth)
        assert largest(ours - truth) <= allowed, f"result {number}"
    assert not found[0][exact[0] == 0].any()


@on("xformers")
@pytest.mark.parametrize("width", [48, 64, 72, 20])
def test_the_kv_trick_gives_the_biased_attention_and_its_gradients(backend, width):
    table = K.rope3d_table(torch.arange(105.0).view(35, 3), width)
    op = functools.partial(packed, rope=table)
    assert_agrees(Target(backend, "cpu", []), op, inputs(width, torch.float32))


@on(*LIBRARIES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("op", [packed, crossed, dense])
def test_half_precision_stays_within_its_rounding(backend, dtype, op):
    for biased in (True, False):
        assert_within_rounding(backend, op, inputs(48, dtype, biased=biased))


@on(*LIBRARIES)
@pytest.mark.parametrize("window", [(-1, -1), (2, -1)], ids=str)
@pytest.mark.parametrize(
    "op", [packed, functools.partial(dense, queries=3)], ids=["packed", "dense"]
)
def test_causal_attention_takes_a_window_and_fewer_key_heads(backend, op, window):
    causal = functools.partial(op, causal=True, window_size=window, scale=0.3)
    for biased in (True, False):
        assert_within_rounding(backend, causal, inputs(16, torch.float16, 2, biased))


@on(*LIBRARIES[:-1])
@pytest.mark.parametrize("window", [(1, 3), (-1, 0), (2, -1)], ids=str)
@pytest.mark.parametrize("op", [crossed, functools.partial(dense, keys=3)], ids=["packed", "dense"])
def test_a_window_may_leave_a_query_with_no_key(backend, op, window):
    windowed = functools.partial(op, window_size=window)
    for biased in (True, False):
        assert_within_rounding(backend, windowed, inputs(16, torch.float16, 4, biased))


@on("flash_attn-2")
def test_flash_attention_is_asked_to_be_deterministic(backend, monkeypatch):
    spy = mock.Mock(wraps=stand_ins.flash_2)
    monkeypatch.setattr("flash_attn.flash_attn_varlen_func", spy)
    packed(backend, *inputs(8, torch.float16))
    assert spy.call_args.kwargs["deterministic"] is True


@on("torch")
def test_an_older_torch_gets_its_key_heads_repeated(backend, monkeypatch):
    varlen = importlib.import_module("torch.nn.attention.varlen")
    newer = varlen.varlen_attn

    def older(query, key, value, *lengths, return_aux=None, scale=None, window_size=(-1, -1)):
        return newer(query, key, value, *lengths, scale=scale, window_size=window_size)

    monkeypatch.setattr(varlen, "varlen_attn", older)
    monkeypatch.setattr(_libraries, "_torch_options", _libraries._torch_options.__wrapped__)
    assert_within_rounding(backend, packed, inputs(16, torch.float16, 2))


@on("torch")
def test_misaligned_views_are_copied(backend):
    shifted = torch.randn(35 * 32 + 1).half()[1:].view(35, 2, 16)
    gapped = torch.randn(35, 2, 20).half()[..., :16]
    transposed = torch.randn(35, 16, 2).half().transpose(1, 2)
    assert_within_rounding(backend, packed, [shifted, gapped, transposed])


@on("torch")
@pytest.mark.slow
def test_it_compiles_whole(backend):
    cu = offsets([9, 0, 4, 20])

    def op(backend, q, k, v, bias):
        return K.varlen_attention(
            q, k, v, cu, cu, 20, 20, key_bias=bias, causal=True, backend=backend
        )

    compiled = torch.compile(op, fullgraph=True, backend="aot_eager")
    given = inputs(16, torch.bfloat16, 2)
    expected = results(functools.partial(op, backend), given)
    torch.testing.assert_close(results(functools.partial(compiled, backend), given), expected)


class Launches(TorchDispatchMode):
    """The ops around PyTorch's attention op that would launch a kernel."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "aten" and not op.is_view:
            self.names.append(op.overloadpacket.__name__)
        return op(*args, **kwargs or {})


@on("torch")
def test_a_call_with_no_bias_copies_no_input(backend):
    projection = torch.randn(35, 3, 2, 16).bfloat16()
    q, k, v = projection.unbind(1)
    cu = offsets([9, 0, 4, 20])
    with Launches() as launches:
        dense(backend, q, k, v)
    assert launches.names == ["arange"]
    with Launches() as launches:
        K.varlen_attention(q, k, v, cu, cu, 20, 20, backend=backend)
    assert launches.names == ["arange", "lt", "new_zeros", "where"]


@pytest.mark.parametrize(
    ("backend", "call", "words"),
    [
        ("torch", lambda b: packed(b, *inputs(48, torch.float32)), "float32; use bfloat16"),
        ("flash_attn-2", lambda b: packed(b, *inputs(48, torch.float32)), "float32"),
        ("torch", lambda b: packed(b, *inputs(8, torch.float16), return_lse=True), "return_lse"),
        ("torch", lambda b: packed(b, *inputs(256, torch.float16)), "wider than 254"),
        ("xformers", lambda b: packed(b, *inputs(8, torch.float16), window_size=(1, 1)), "window"),
        ("xformers", lambda b: crossed(b, *inputs(8, torch.float16), causal=True), "fewer keys"),
    ],
    indirect=["backend"],
)
def test_what_a_library_cannot_do_is_refused(backend, call, words):
    with pytest.raises(ValueError, match=f"^backend '{backend}' does not take .*{words}"):
        call(backend)


@on("flash_attn-2")
def test_a_library_is_spared_empty_input(backend):
    op = functools.partial(dense, backend, keys=0)
    assert not any(x.any() for x in results(op, inputs(8, torch.float16)))


# The real packages, wherever they are installed. None of this needs a GPU.


@pytest.mark.parametrize(("version", "module"), _requirements.FLASH_MODULES.items())
def test_the_real_flash_attention_takes_our_arguments(version, module, monkeypatch):
    try:
        _requirements._require_flash(version)
    except OSError as error:
        pytest.skip(str(error))
    library = importlib.import_module(module)
    signature = inspect.signature(library.flash_attn_varlen_func)
    stand_in = getattr(stand_ins, f"flash_{version}")
    for name, parameter in inspect.signature(stand_in).parameters.items():
        assert signature.parameters[name].default == parameter.default, name

    def bound(*arguments, **options):
        return stand_in(**signature.bind(*arguments, **options).arguments)

    monkeypatch.setattr(library, "flash_attn_varlen_func", bound)
    monkeypatch.setattr(_libraries, "flash_version", lambda: version)
    causal = functools.partial(packed, causal=True)
    assert_within_rounding("flash_attn", causal, inputs(16, torch.float16, 2))


@pytest.mark.parametrize("window", [(-1, -1), (-1, 0), (2, 0)], ids=str)
def test_the_real_xformers_masks_mean_what_ours_do(window, monkeypatch):
    ops = pytest.importorskip("xformers.ops", exc_type=ImportError)
    if not hasattr(ops, "memory_efficient_attention"):
        pytest.skip("this xformers has no attention")
    signature = inspect.signature(ops.memory_efficient_attention)

    def by_its_own_mask(*arguments, **options):
        given = signature.bind(*arguments, **options).arguments
        mask = given["attn_bias"]
        for rows in (mask.q_seqinfo, mask.k_seqinfo):
            rows.seqstart_py = rows.seqstart.tolist()
        q, k, v = (given[name].transpose(1, 2) for name in ("query", "key", "value"))
        bias = mask.materialize((q.shape[2], k.shape[2]))
        attend = torch.nn.functional.scaled_dot_product_attention
        return attend(q, k, v, bias, scale=given["scale"]).transpose(1, 2)

    monkeypatch.setattr(ops, "memory_efficient_attention", by_its_own_mask)
    op = functools.partial(dense, queries=4, window_size=window)
    assert_agrees(Target("xformers", "cpu", []), op, inputs(16, torch.float32, 2))
