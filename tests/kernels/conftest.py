import ctypes
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import katok_kernels
from katok_kernels import _backends, _native
from katok_kernels.compact import _cuda
from tests.kernels.support import Target

CSRC = Path(__file__).parents[2] / "csrc"


def build(folder, name, sources, *flags):
    command = [
        os.environ.get("CXX", "c++"),
        "-std=c++17",
        "-O1",
        "-fPIC",
        "-shared",
        "-w",
        *flags,
        *map(str, sources),
    ]
    subprocess.run(
        [*command, *os.environ.get("CXXFLAGS", "").split(), "-o", folder / name], check=True
    )
    return ctypes.CDLL(str(folder / name))


@pytest.fixture(scope="session")
def sixteen_lanes(tmp_path_factory):
    """AVX-512's tiling in portable code, for machines that cannot run the real build."""
    sources = sorted((CSRC / "cpu").glob("*.cpp"))
    return build(
        tmp_path_factory.mktemp("lanes"), "lanes.so", sources, "-DKATOK_LANES=16", "-fopenmp"
    )


@pytest.fixture(scope="session")
def host_twin(tmp_path_factory):
    sources = [Path(__file__).with_name("host_twin.cpp")]
    return build(tmp_path_factory.mktemp("twin"), "twin.so", sources, f"-I{CSRC / 'cuda'}")


@pytest.fixture(autouse=True)
def poisoned_buffers(monkeypatch):
    """An element that a kernel leaves unwritten then shows."""
    new_empty = torch.Tensor.new_empty

    def poisoned(self, *shape, **options):
        fresh = new_empty(self, *shape, **options)
        real = type(fresh) is torch.Tensor and not torch.compiler.is_compiling()
        return fresh.fill_(torch.nan if fresh.is_floating_point() else 113) if real else fresh

    monkeypatch.setattr(torch.Tensor, "new_empty", poisoned)
    return lambda: monkeypatch.setattr(torch.Tensor, "new_empty", new_empty)


@pytest.fixture
def target(request, monkeypatch):
    """A back end on a device. `target.ran` lists the kernels that really ran."""
    name = request.param
    ran = []
    backend, _, variant = name.partition("-")
    load = _native.load
    if backend == "cpu":
        monkeypatch.setenv("KATOK_CPU_ISA", "portable" if variant == "16lanes" else variant)
        library = (
            request.getfixturevalue("sixteen_lanes")
            if variant == "16lanes"
            else load(f"cpu_{variant}")
        )
        assert library.katok_lanes() == {"portable": 4, "avx2": 8}.get(variant, 16)
        monkeypatch.setattr(
            _native,
            "load",
            lambda wanted: Spy(library if variant == "16lanes" else load(wanted), ran),
        )
    elif name == "cuda-host":
        run_cuda_on_host(monkeypatch, Spy(request.getfixturevalue("host_twin"), ran))
    elif name == "cuda-gpu":
        monkeypatch.setattr(_native, "load", lambda wanted: Spy(load(wanted), ran))
    elif backend == "triton":
        spy_on_triton(monkeypatch, ran)
    if not (status := katok_kernels.backends()[backend]):
        pytest.skip(status.detail)
    return Target(backend, "cuda" if variant == "gpu" else "cpu", ran)


class Spy:
    def __init__(self, library, ran):
        self._library = library
        self._ran = ran

    def __getattr__(self, name):
        self._ran.append(name)
        return getattr(self._library, name)


def spy_on_triton(monkeypatch, ran):
    interface = pytest.importorskip("triton.runtime.jit").KernelInterface
    launcher = interface.__getitem__
    # A launch that is not profiled goes straight to its binary, where no spy sees it.
    monkeypatch.setattr("katok_kernels._launch._profiling", lambda: True)
    if _backends.interpreting():
        from tests.kernels.interpreter import mend

        mend(monkeypatch)

    def spied(kernel, grid):
        ran.append(getattr(kernel, "base_fn", kernel.fn).__name__)
        return launcher(kernel, grid)

    monkeypatch.setattr(interface, "__getitem__", spied)


def run_cuda_on_host(monkeypatch, twin):
    """The real launcher and index logic, with loops in place of the GPU's threads."""
    load = _native.load
    monkeypatch.setattr(
        _native, "load", lambda name: twin if name == "cuda_compact" else load(name)
    )
    monkeypatch.setattr(
        _backends, "_status", lambda name: katok_kernels.BackendStatus(True, "host")
    )
    monkeypatch.setattr(_backends, "_mismatch", lambda *_: None)
    cuda = SimpleNamespace(
        device=lambda _: torch.no_grad(), current_stream=lambda: SimpleNamespace(cuda_stream=0)
    )
    monkeypatch.setattr(_cuda, "torch", SimpleNamespace(**vars(torch) | {"cuda": cuda}))
