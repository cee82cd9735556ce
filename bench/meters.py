"""Memory, power, and what the machine is."""

import contextlib
import ctypes
import gc
import importlib.metadata
import os
import platform
import re
import statistics
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch

import katok_kernels

_SAMPLE_SECONDS = 0.05


def _status_bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_memory(run: Callable[[], Any], device: torch.device) -> int | None:
    """The most that one call adds to what was held before it. On a CPU this needs Linux and glibc."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        run()
        return torch.cuda.max_memory_allocated(device) - before
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (OSError, AttributeError):
        return None
    before = _status_bytes("VmRSS")
    run()
    return max(0, _status_bytes("VmHWM") - before)


class GpuMeter:
    """A GPU's energy, power, clock and utilisation while it is entered. It leaves out what NVML cannot tell."""

    def __init__(self, device: torch.device) -> None:
        self._samples: dict[str, list[float]] = {"watts": [], "clock_mhz": [], "utilisation": []}
        self._joules: list[float] = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._sample)
        try:
            self._nvml = importlib.import_module("pynvml")
            self._nvml.nvmlInit()
            # By UUID, since CUDA_VISIBLE_DEVICES renumbers the devices.
            uuid = torch.cuda.get_device_properties(device).uuid
            self._handle = self._nvml.nvmlDeviceGetHandleByUUID(f"GPU-{uuid}")
        except Exception as error:
            warnings.warn(f"there will be no power or energy figures: {error}", stacklevel=1)
            self._nvml = None

    def _note(self, values: list[float], read: Callable[[Any], float]) -> None:
        """Older chips, virtual GPUs and containers each lack some of the sensors."""
        with contextlib.suppress(self._nvml.NVMLError):
            values.append(read(self._handle))

    def _note_energy(self) -> None:
        self._note(
            self._joules, lambda gpu: self._nvml.nvmlDeviceGetTotalEnergyConsumption(gpu) / 1000
        )

    def _sample(self) -> None:
        nvml = self._nvml
        sensors = {
            "watts": lambda gpu: nvml.nvmlDeviceGetPowerUsage(gpu) / 1000,
            "clock_mhz": lambda gpu: nvml.nvmlDeviceGetClockInfo(gpu, nvml.NVML_CLOCK_SM),
            "utilisation": lambda gpu: nvml.nvmlDeviceGetUtilizationRates(gpu).gpu,
        }
        stopped = False
        while not stopped:
            stopped = self._stop.wait(_SAMPLE_SECONDS)
            for name, read in sensors.items():
                self._note(self._samples[name], read)

    def __enter__(self) -> Self:
        if self._nvml:
            self._note_energy()
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._nvml:
            self._note_energy()
            self._stop.set()
            self._thread.join()

    def summary(self, calls: int, items_a_call: int) -> dict[str, float]:
        """The early samples are left out, since they still show what ran before."""
        found = {
            name: statistics.fmean(values[len(values) // 2 :])
            for name, values in self._samples.items()
            if values
        }
        if len(self._joules) == 2 and (joules := self._joules[1] - self._joules[0]) > 0:
            name = "joules_an_item" if items_a_call else "joules_a_call"
            found[name] = joules / calls / max(1, items_a_call)
        return found


def machine(device: torch.device, dtype: torch.dtype) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    chip = model[1] if model else platform.machine()
    processor = f"{chip}, {os.cpu_count()} cores, {katok_kernels.backends('cpu')['cpu'].detail}"
    installed = {
        dist.name.lower().replace("_", "-"): dist.version
        for dist in importlib.metadata.distributions()
    }
    packages = (
        "katok",
        "torch",
        "triton",
        "flash-attn",
        "flash-attn-3",
        "flash-attn-4",
        "xformers",
        "openvino",
        "onnxruntime",
    )
    return {
        "hardware": torch.cuda.get_device_name(device) if device.type == "cuda" else processor,
        "threads": torch.get_num_threads(),
        "dtype": str(dtype).removeprefix("torch."),
        "versions": {"python": platform.python_version()}
        | {name: installed[name] for name in packages if name in installed},
    }
