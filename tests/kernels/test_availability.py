"""A back end is available only if it would run, and an automatic choice passes over one that would not."""

import pkgutil
import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

import katok_kernels as K
from katok_kernels import _backends, _native, _requirements
from katok_kernels.compact._op import BACKENDS as COMPACTION
from tests.kernels import stand_ins

ON_A_GPU = SimpleNamespace(device=torch.device("cuda", 0), dtype=torch.float16)


@pytest.fixture(autouse=True)
def chips(monkeypatch):
    """A machine whose GPUs have these capabilities, and on which nothing has been chosen yet."""
    capabilities = [(9, 0)]
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(_backends, "_chosen", {})
    monkeypatch.setattr(_backends, "_warned", set())
    monkeypatch.setattr(_requirements, "flash_version", _requirements.flash_version.__wrapped__)
    cuda = SimpleNamespace(
        is_available=lambda: True,
        device_count=lambda: len(capabilities),
        current_device=lambda: 0,
        get_device_capability=lambda index=0: capabilities[index],
    )
    monkeypatch.setattr(_requirements, "torch", SimpleNamespace(cuda=cuda))
    return capabilities


def with_triton(monkeypatch, utilities):
    """`utilities` gives the C module of Triton's driver, or raises as its build would."""
    active = type("Driver", (), {"utils": property(lambda _: utilities())})()
    stand_ins.install(monkeypatch, "triton")
    stand_ins.install(monkeypatch, "triton.runtime", driver=SimpleNamespace(active=active))


def with_cuda_library(monkeypatch, error=None):
    library = SimpleNamespace(katok_cuda_check=lambda device: error)
    monkeypatch.setattr(_native, "is_built", lambda name: True)
    monkeypatch.setattr(_native, "load", lambda name: library)


def started():
    return SimpleNamespace(launch=None)


def unbuilt():
    raise RuntimeError("Command 'gcc' returned non-zero exit status 1.\nPython.h: No such file")


def choices():
    """The automatic choices for several ops and dtypes, and the warnings that they gave."""
    other = SimpleNamespace(device=ON_A_GPU.device, dtype=torch.float32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = {
            _backends.choose(None, x, offered)
            for x in (ON_A_GPU, other, ON_A_GPU)
            for offered in (_backends.COMMON, COMPACTION)
        }
    return found, [str(warning.message) for warning in caught]


def assert_refused(backend, words):
    with pytest.raises(
        K.BackendUnavailable, match=f"^backend '{backend}' is unavailable: .*{words}.*$"
    ):
        _backends.choose(backend, ON_A_GPU, (backend,))


def test_a_sound_machine_gets_the_tuned_back_ends_and_no_warning(monkeypatch):
    with_triton(monkeypatch, started)
    with_cuda_library(monkeypatch)
    assert choices() == ({"triton", "cuda"}, [])


def test_an_install_without_nvcc_gets_triton_and_no_warning(monkeypatch, tmp_path):
    with_triton(monkeypatch, started)
    monkeypatch.setattr(_native, "_FOLDER", tmp_path)
    monkeypatch.setattr(_native, "load", _native.load.__wrapped__)
    assert choices() == ({"triton"}, [])


@pytest.mark.parametrize(
    ("utilities", "compiler", "words"),
    [
        (unbuilt, "no-such-compiler", "needs a C compiler"),
        (SimpleNamespace, "no-such-compiler", "needs a C compiler"),  # cached, but with no launcher
        (unbuilt, sys.executable, "Python's headers"),
    ],
)
def test_triton_that_cannot_build_falls_back_with_one_warning(
    utilities, compiler, words, monkeypatch
):
    monkeypatch.setenv("CC", compiler)
    with_triton(monkeypatch, utilities)
    with_cuda_library(monkeypatch)
    found, (warning,) = choices()
    assert found == {"reference", "cuda"}
    assert words in warning
    assert_refused("triton", words)


def test_a_t4_falls_back_with_one_warning(chips, monkeypatch):
    chips[:] = [(7, 5)]
    with_triton(monkeypatch, started)
    with_cuda_library(monkeypatch)
    found, (warning,) = choices()
    assert found == {"reference"}
    assert "compute capability 7.5" in warning
    for backend in ("cuda", "torch"):
        assert_refused(backend, "compute capability 7.5")
    assert _backends.choose("triton", ON_A_GPU) == "triton"  # as in the first release


def test_an_old_card_does_not_slow_the_one_beside_it(chips, monkeypatch):
    chips[:] = [(9, 0), (7, 5)]
    with_triton(monkeypatch, started)
    with_cuda_library(monkeypatch)
    found, (warning,) = choices()
    assert found == {"triton"}
    assert "libcuda_compact.so has no code" in warning
    with pytest.warns(UserWarning, match="reference path.*7.5"):
        assert _backends.automatic_choice(torch.device("cuda", 1)) == "reference"


def test_a_cuda_library_that_does_not_load_its_kernels_falls_back_to_triton(monkeypatch):
    with_triton(monkeypatch, started)
    with_cuda_library(monkeypatch, b"no kernel image is available")
    found, (warning,) = choices()
    assert found == {"triton"}
    assert "no kernel image" in warning
    assert_refused("cuda", "no kernel image")


def test_the_real_cuda_library_says_whether_it_runs():
    if not _native.is_built("cuda_compact"):
        pytest.skip("there was no nvcc to build it")
    status = K.backends("cuda")["cuda"]
    assert status.available == torch.cuda.is_available()
    assert status or "does not run here" in status.detail


@pytest.mark.parametrize(
    ("major", "installed", "expected"),
    [
        (9, (2, 3, 4), 3),
        (9, (2, 4), 4),
        (9, (4,), 4),
        (9, (2,), 2),
        (10, (2, 3, 4), 4),
        (8, (2, 3, 4), 2),
    ],
)
def test_flash_attn_is_the_fastest_version_for_the_chip(
    chips, major, installed, expected, monkeypatch
):
    chips[:] = [(major, 0)]
    stand_ins.install_flash(monkeypatch, *installed)
    assert K.backends("flash_attn") == {"flash_attn": (True, f"FlashAttention-{expected}")}


def test_the_draft_of_version_4_inside_version_2_is_passed_over(monkeypatch):
    stand_ins.install_flash(monkeypatch, 4, 2)
    stand_ins.install(monkeypatch, "flash_attn.cute", flash_attn_varlen_func=lambda q, k, v: None)
    assert K.backends("flash_attn")["flash_attn"].detail == "FlashAttention-2"


def test_a_package_whose_function_does_not_import_is_unavailable(chips, monkeypatch):
    stand_ins.install_xformers(monkeypatch)
    assert K.backends("xformers")["xformers"]
    monkeypatch.delattr(
        sys.modules["xformers.ops"], "memory_efficient_attention"
    )  # 0.0.36 without mslk
    assert_refused("xformers", "memory_efficient_attention does not import")

    stand_ins.install_flash(monkeypatch, 4)
    chips[:] = [(8, 0)]  # for which version 4 has no backward pass
    assert_refused("flash_attn", "FlashAttention-4 does not suit")
    chips[:] = [(9, 0)]
    monkeypatch.delattr(sys.modules["flash_attn.cute"], "flash_attn_varlen_func")
    assert_refused("flash_attn", "flash_attn.cute.flash_attn_varlen_func does not import")


@pytest.mark.parametrize(
    ("backend", "package", "imports"),
    [
        ("xformers", "xformers", ["xformers.ops:memory_efficient_attention"]),
        (
            "flash_attn",
            "flash_attn",
            [f"{module}:flash_attn_varlen_func" for module in _requirements.FLASH_MODULES.values()],
        ),
    ],
)
def test_a_real_package_is_available_exactly_if_its_function_imports(backend, package, imports):
    pytest.importorskip(package, exc_type=ImportError)

    def works(name):
        try:
            return callable(pkgutil.resolve_name(name))
        except Exception:
            return False

    assert K.backends(backend)[backend].available == any(map(works, imports))


def test_a_choice_follows_the_environment(monkeypatch):
    x = torch.ones(1)
    with_triton(monkeypatch, started)
    with pytest.raises(ValueError, match="on device cpu"):
        _backends.choose("triton", x)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    assert _backends.choose("triton", x) == "triton"
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(ValueError, match="on device cpu"):
        _backends.choose("triton", x)


def test_a_library_built_from_other_sources_is_refused(monkeypatch):
    assert _native.load.__wrapped__("cpu_portable").katok_lanes() == 4
    monkeypatch.setattr(_native, "_INTERFACE", 0)
    with pytest.raises(OSError, match="built from other sources; reinstall"):
        _native.load.__wrapped__("cpu_portable")
