"""What the Triton launchers do on a GPU, as far as that shows without one."""

import multiprocessing
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
import torch

import katok_kernels as K

pytest.importorskip("triton")

from bench import kernel_report, machine_code
from bench.kernel_report import SHARED_BYTES
from katok_kernels import _launch
from katok_kernels.attention._triton_tilings import tile_widths


@pytest.fixture(scope="module")
def report():
    """Compiles in a process of its own, since this one runs the interpreter."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("TRITON_INTERPRET", raising=False)
            pool.submit(int).result()  # starts the process
        yield lambda **options: pool.submit(
            kernel_report.report, kernel_report.Arguments(**options)
        ).result()


MATMULS = {80: "mma", 86: "mma", 90: "wgmma", 100: "tcgen05", "gfx942": "mfma"}


def assert_fit(rows, chip):
    assert rows
    for row in rows:
        assert row.shared_bytes <= SHARED_BYTES[chip], row
        assert not row.atomics, row
        assert not (chip == 90 and row.default and (row.spill_bytes or row.serialised)), row
        assert not row.kernel.startswith("attention") or row.matmul == MATMULS[chip], row
        assert row.tma == ("TMA=True" in row.config), row


@pytest.mark.slow
@pytest.mark.parametrize("chip", [80, 90])
def test_every_kernel_and_configuration_compiles_in_bfloat16_and_fits_the_chip(report, chip):
    """At the tuned head width and the options that need the most shared memory."""
    rows = report(chips=(chip,), widths=(72,), extras=("long bias", "halves"), all=True)
    rows += report(chips=(chip,), widths=(72,), extras=("rope",), kernels="rotate_keys")
    assert len({row.kernel for row in rows if "CUDA" not in row.kernel}) == 18
    assert any(row.tma for row in rows) == (chip == 90)
    assert_fit(rows, 86 if chip == 80 else chip)  # sm86 is offered the same as sm80


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "extra", "forward", "backward"),
    [
        (48, "dense", 8, 20),
        (48, "bias and rope", 9.5, 22),
        (64, "bias window", 12, 30),
        (128, "dense causal grouped lse", 12, 30),
    ],
)
def test_the_defaults_for_hopper_take_few_instructions_a_score_and_do_not_spill(
    report, width, extra, forward, backward
):
    rows = report(chips=(90,), widths=(width,), extras=(extra,), kernels="attention", scores=True)
    assert_fit(rows, 90)
    (cost,) = kernel_report.score_costs(rows).values()
    assert 0 < cost.forward <= forward
    assert 0 < cost.backward <= backward


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chip", "dtype"), [(100, "bfloat16"), ("gfx942", "bfloat16"), ("gfx942", "float32")]
)
def test_attention_compiles_for_blackwell_and_amd(report, chip, dtype):
    rows = report(chips=(chip,), dtype=dtype, widths=(48,), extras=("dense",), kernels="attention")
    assert len(rows) == 3
    assert_fit(rows, chip)


def test_the_cost_of_a_score_is_that_of_the_leanest_loop_with_a_matmul():
    def loop(name, *body):
        lines = [f"/*0a0*/ {instruction} ;" for instruction in (*body, f"@P0 BRA `(.L_{name})")]
        return "\n".join([f".L_{name}:", *lines, ""])

    exponentials = ["MUFU.EX2 R0, R0"] * 18  # 16 scores, and 2 that rescale
    listing = (
        loop("no_matmul", *exponentials)
        + loop("whole", "HGMMA.64x64x16 R0", *exponentials, *["FADD R0, R0, R1"] * 20)
        + loop("edge", "HGMMA.64x64x16 R0", *exponentials, *["FSEL R0, R0, R1"] * 60)
    )
    instructions, loops = machine_code.parse(listing)
    assert len(instructions) == 19 + 40 + 80
    assert machine_code.per_score(loops) == 40 / 16


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "width"),
    [("float32", 72), ("float32", 128), ("float32", 256), ("float16", 128), ("float16", 256)],
)
def test_other_dtypes_and_the_widest_heads_fit_the_smallest_chip(report, dtype, width):
    assert_fit(
        report(
            chips=(86,),
            dtype=dtype,
            widths=(width,),
            extras=("bias and rope",),
            kernels="attention",
        ),
        86,
    )


@pytest.mark.skipif(not shutil.which("nvcc"), reason="there is no nvcc")
def test_the_cuda_library_holds_code_for_ampere_and_hopper_and_ptx():
    from triton import knobs

    library = Path(K.__file__).with_name("libcuda_compact.so")
    listing = subprocess.check_output(
        [knobs.nvidia.cuobjdump.path, "--list-elf", "--list-ptx", library], text=True
    )
    assert all(part in listing for part in ("sm_80.cubin", "sm_90.cubin", "sm_90.ptx"))


def test_heads_are_split_rather_than_padded():
    assert [tile_widths(width) for width in (4, 48, 64, 72, 96, 128, 160, 256)] == [
        (16, 0),
        (32, 16),
        (64, 0),
        (64, 16),
        (64, 32),
        (128, 0),
        (128, 32),
        (256, 0),
    ]


@pytest.mark.skipif(not K.backends()["triton"], reason="Triton does not run here")
def test_a_new_length_changes_nothing_that_is_compiled_or_tuned():
    def specialisation(length):
        q = torch.randn(
            1, 2, length, 48, device="cuda" if torch.cuda.is_available() else "cpu"
        ).transpose(1, 2)
        with _launch.recording() as launches:
            K.attention(q.requires_grad_(), q, q, backend="triton").sum().backward()
        return [(launch.constants, launch.offer(90)) for launch in launches]

    assert len(specialisation(37)) == 3
    assert specialisation(37) == specialisation(512)
