"""Builds csrc/ into plain shared libraries, which link to neither Python nor libtorch.

A library that fails to build is left out with a warning; `katok info` then says what is missing.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

CXX_FLAGS = [
    "-std=c++17",
    "-O3",
    "-fPIC",
    "-shared",
    "-fvisibility=hidden",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-falign-loops=64",  # the tiles' loops then take the fewest lines of the uop cache
]
ISA_FLAGS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    ISA_FLAGS |= {
        "avx2": ["-mavx2", "-mfma"],
        "avx512": ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma"],
    }

# Machine code for Ampere and Hopper, and PTX for later chips.
NVCC_FLAGS = ["-std=c++17", "-O3", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"]
NVCC_FLAGS += [
    "-gencode=arch=compute_80,code=sm_80",
    "-gencode=arch=compute_90,code=[sm_90,compute_90]",
]


class Library(Extension):
    """A shared library, and the compiler commands to try for it in turn."""

    def __init__(self, name: str, folder: str, suffix: str, commands: list[list[str]]) -> None:
        sources, headers = (
            sorted(map(str, Path(folder).glob(pattern))) for pattern in (f"*{suffix}", "*.h")
        )
        super().__init__(f"katok_kernels.{name}", sources, depends=headers, optional=True)
        self.commands = commands


def libraries() -> list[Library]:
    compiler = [
        *shlex.split(os.environ.get("CXX", "c++")),
        *CXX_FLAGS,
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]
    # Without OpenMP (Apple's clang) the kernels still run, on one thread.
    found = [
        Library(
            f"libcpu_{isa}",
            "csrc/cpu",
            ".cpp",
            [[*compiler, *flags, "-fopenmp"], [*compiler, *flags]],
        )
        for isa, flags in ISA_FLAGS.items()
    ]
    nvcc = shutil.which("nvcc") or shutil.which(
        "nvcc", path=f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin"
    )
    if nvcc:
        found.append(Library("libcuda_compact", "csrc/cuda", ".cu", [[nvcc, *NVCC_FLAGS]]))
    return found


class BuildLibraries(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return f"{Path(*fullname.split('.'))}.so"

    def build_extensions(self) -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.build_extension, self.extensions))

    def build_extension(self, ext: Library) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        for command in ext.commands:
            try:
                subprocess.run(
                    [*command, *ext.sources, "-o", target],
                    check=True,
                    capture_output=True,
                    text=True,
                )
                return
            except (OSError, subprocess.CalledProcessError) as error:
                cause = getattr(error, "stderr", None) or error
        print(
            f"warning: {target.name} was not built, so katok will run without it: {cause}",
            file=sys.stderr,
        )


setup(
    packages=find_packages(include=["katok", "katok.*"]) + find_packages("kernels"),
    package_dir={"katok": "katok", "katok_kernels": "kernels/katok_kernels"},
    ext_modules=libraries(),
    cmdclass={"build_ext": BuildLibraries},
)
