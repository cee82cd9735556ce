"""katok info --check"""

from typing import Any

import torch

from katok_kernels.diagnosis import check_ops, time_ops

from .._base import InputError, as_dtype, checked_device, has_fast_bf16, progress

TABLES = ("checks", "timings")


def _dtypes(device: torch.device, name: str | None) -> list[torch.dtype]:
    """The dtypes to check. The first is the one that this device should run in, and is timed."""
    if name is not None:
        return [as_dtype(name)]
    if device.type == "cpu":
        return [torch.float32, torch.bfloat16]
    return [torch.bfloat16 if has_fast_bf16(device) else torch.float16, torch.float32]


def check(device_name: str | None, dtype_name: str | None, backend: str | None) -> dict[str, Any]:
    """Compares every op with the reference, and then times it."""
    device = checked_device(device_name)
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"--check runs on cpu or cuda, not {device}")
    dtypes = _dtypes(device, dtype_name)
    timed_dtype = str(dtypes[0]).removeprefix("torch.")

    checks = []
    timings = []
    with progress("checking", None) as advance:
        for found in check_ops(device, dtypes, backend):
            checks.append(found._asdict())
            advance(note=found.op)
        if not checks:
            raise InputError(f"backend {backend!r} does not take {timed_dtype} on {device}")
        # A kernel that crashed may have left the GPU unusable, and a wrong one's time means nothing.
        if not any(row["problem"] for row in checks):
            for timing in time_ops(device, dtypes[0], backend):
                timings.append(timing._asdict())
                advance(note=f"timing {timing.op}")

    name = f"{device}, {torch.cuda.get_device_name(device)}" if device.type == "cuda" else "cpu"
    return {
        "device": name,
        "timed_in": timed_dtype if timings else None,
        "failed": sum(bool(row["problem"]) for row in (*checks, *timings)),
        "checks": checks,
        "timings": timings,
    }


def raise_if_failed(result: dict[str, Any]) -> None:
    if failures := [row for table in TABLES for row in result[table] if row["problem"]]:
        first = failures[0]
        raise InputError(
            f"{len(failures)} of the checks failed; the first is {first['op']} on backend "
            f"{first['backend']!r}: {first['problem']}"
        )
