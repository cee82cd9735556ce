import platform

import pytest
import torch
import torch.nn.functional as F

from katok_kernels import _native
from katok_kernels.linear._op import linear, matmul
from tests.kernels.support import CPU_BUILDS, assert_agrees, low_precision_on, on, results, strided

FLUSHES = platform.machine() == "x86_64"

every_build = on(*CPU_BUILDS)
one_build = on("cpu-portable")


def op(backend, *inputs):
    return (F.linear if backend == "reference" else linear)(*inputs)


@every_build
@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"),
    [(1, 1, 1), (7, 3, 2), (48, 192, 64), (101, 403, 110), (13, 17, 803), (2200, 5, 9)],
)
def test_outputs_and_gradients_agree_with_pytorch(target, fast_matmul, rows, inputs, outputs):
    x = torch.randn(rows, inputs)
    weight = torch.randn(outputs, inputs)
    bias = torch.randn(outputs)
    assert_agrees(target, op, [x, weight, bias])
    assert_agrees(target, op, [x.T.contiguous().T, weight.T.contiguous().T])
    assert_agrees(
        target, op, [strided(2, rows, inputs), strided(outputs, inputs), strided(outputs)]
    )
    assert_agrees(
        target, op, [x[:1].expand_as(x), F.pad(weight, (3, 0))[:, 3:], bias[:1].expand_as(bias)]
    )
    target.assert_ran("matmul")


@one_build
@pytest.mark.parametrize(
    ("x", "weight"), [((0, 4), (3, 4)), ((2, 0), (3, 0)), ((2, 4), (0, 4)), ((4,), (3, 4))]
)
def test_empty_sizes_and_a_single_vector(target, fast_matmul, x, weight):
    assert_agrees(target, op, [torch.randn(x), torch.randn(weight), torch.randn(weight[0])])


@every_build
def test_a_rows_bits_depend_on_neither_the_other_rows_nor_the_threads(target, monkeypatch):
    a = torch.randn(200, 500)
    b = torch.randn(500, 90)
    whole = matmul(a, b, None)
    assert torch.equal(matmul(a[77:78], b, None), whole[77:78])
    for threads in (1, 3, 7):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert torch.equal(matmul(a, b, None), whole)


@one_build
@pytest.mark.parametrize("moving", range(3))
def test_one_input_alone_gets_its_gradient(target, fast_matmul, moving):
    inputs = [torch.randn(5, 4), torch.randn(3, 4), torch.randn(3)]
    leaf = inputs[moving].requires_grad_()
    torch.testing.assert_close(
        *(torch.autograd.grad(f(*inputs).sum(), leaf) for f in (linear, F.linear))
    )


@one_build
def test_it_compiles_and_passes_opcheck(target, fast_matmul, poisoned_buffers):
    poisoned_buffers()
    inputs = [torch.randn(2, 5, 4), torch.randn(3, 4), torch.randn(3)]
    torch.compiler.reset()
    compiled = torch.compile(linear, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(results(compiled, inputs), results(F.linear, inputs))
    target.assert_ran("matmul")
    torch.library.opcheck(
        torch.ops.katok.matmul.default,
        [x.requires_grad_() for x in (torch.randn(5, 4), torch.randn(4, 3), torch.randn(3))],
    )


@low_precision_on(*CPU_BUILDS)
def test_half_precision_is_computed_in_float32(target, dtype, fast_matmul, chip):
    chip()
    inputs = [torch.randn(shape).to(dtype) for shape in [(9, 37), (21, 37), (21,)]]
    assert_agrees(target, op, inputs)
    target.assert_ran("matmul")

    # Every number of the dtype is read exactly, in both layouts of a weight, unless it is flushed.
    numbers = torch.arange(-(2**15), 2**15).short().view(dtype)[:, None]
    expected = numbers[:, 0].float()
    if FLUSHES:
        expected[expected.abs() < torch.finfo(torch.float32).smallest_normal] = 0
    torch.testing.assert_close(
        linear(torch.ones(1), numbers), expected, rtol=0, atol=0, equal_nan=True
    )
    weight = inputs[1]
    for layout in (weight, weight.T.contiguous().T):
        assert torch.equal(linear(torch.eye(37), layout), weight.T.float())


@one_build
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize(
    ("feature", "dtype", "ours"),
    [
        ("avx512_f", torch.bfloat16, True),
        ("avx512_bf16", torch.bfloat16, False),
        ("amx_bf16", torch.bfloat16, False),
        ("amx_bf16", torch.float16, True),
        ("avx512_fp16", torch.float16, False),
    ],
)
def test_pytorch_multiplies_what_the_chip_has_arithmetic_for(
    target, fast_matmul, chip, feature, dtype, ours, autocast
):
    chip(feature)
    inputs = [x if autocast else x.to(dtype) for x in torch.randn(2, 5, 4)]
    with torch.autocast("cpu", dtype, enabled=autocast):
        torch.testing.assert_close(linear(*inputs), F.linear(*inputs))
    assert ("katok_matmul" in target.ran) == ours


@one_build
def test_without_the_kernel_half_precision_is_still_widened(target, chip):
    chip()
    x, weight = torch.randn(2, 5, 4).bfloat16()
    exact = F.linear(x.float(), weight.float())
    assert torch.equal(linear(x.float(), weight), exact)
    with torch.autocast("cpu"):
        assert torch.equal(linear(x, weight), exact.bfloat16())
    assert "katok_matmul" not in target.ran


@one_build
def test_pytorch_serves_float64_subclasses_and_transforms(target, fast_matmul):
    class Quantised(torch.Tensor):
        pass

    x, weight = torch.randn(2, 5, 4)
    assert linear(x.double(), weight.double()).dtype == torch.float64
    assert type(linear(x, weight.as_subclass(Quantised))) is Quantised
    torch.testing.assert_close(torch.vmap(linear, (0, None))(x, weight), x @ weight.T)
    assert "katok_matmul" not in target.ran


@on("cpu-portable", "cpu-avx2", "cpu-avx512")
def test_the_kernel_is_chosen_with_avx2_or_better(target):
    linear(*torch.randn(2, 5, 4))
    assert ("katok_matmul" in target.ran) == (_native.isa() != "portable")


@pytest.mark.parametrize(
    ("name", "shapes"),
    [("a", [(4,), (4, 3), (3,)]), ("b", [(5, 4), (6, 3), (3,)]), ("bias", [(5, 4), (4, 3), (2,)])],
)
def test_a_wrong_shape_is_refused_by_name(name, shapes):
    with pytest.raises(ValueError, match=f"^{name} must"):
        matmul(*map(torch.randn, shapes))


@every_build
@pytest.mark.skipif(not FLUSHES, reason="only x86 flushes denormals")
def test_denormal_products_are_flushed_and_the_callers_own_are_not(target, fast_matmul):
    """The far tail of a GELU gives such products, and they took most of `tiny-v1`'s time in its MLPs."""
    x = torch.full((7, 1), 1e-37)
    weight = torch.tensor([[1e-3], [1.0]])
    assert torch.equal(linear(x, weight), torch.cat([0 * x, x], dim=1))
    assert (x * 1e-3).all()
    target.assert_ran("matmul")
