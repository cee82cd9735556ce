"""Compiles every GPU kernel for Ampere and Hopper, with no GPU, and prints registers, shared memory and spills.

python -m bench.kernel_report [--all] [--json]
"""

import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import triton
import tyro
from triton.backends.compiler import GPUTarget

import katok_kernels
from katok_kernels._backends import implementation
from katok_kernels._launch import Launch, recording
from katok_kernels.attention._problem import Problem as AttentionProblem
from katok_kernels.gate._problem import Problem as GateProblem

SHARED_BYTES = {80: 166_912, 86: 101_376, 90: 232_448}  # the most that one block may use


@dataclass(frozen=True)
class Row:
    kernel: str
    case: str
    chip: int
    config: str
    default: bool
    registers: int
    shared_bytes: int
    spill_bytes: int
    wgmma: bool = False
    atomics: bool = False


def _attention_launches(width: int, dtype: torch.dtype, bias: bool, rope: bool) -> None:
    x, offsets = torch.empty(64, 16, width, dtype=dtype), torch.empty(3, dtype=torch.int32)
    table = torch.empty(64, width // 6 * 3, 2) if rope else None
    problem = AttentionProblem(x, x, x, torch.empty(64) if bias else None, table, table, offsets, offsets, 32, 32, 0.1)
    kernels = implementation("attention", "triton")
    kernels.backward(x, *kernels.forward(problem), problem)


def _rope_launches(width: int, dtype: torch.dtype) -> None:
    x, rest = torch.empty(64, 16, width, dtype=dtype), (torch.empty(64, width // 6 * 3, 2), torch.empty(width), 1e-6)
    implementation("rope", "triton").backward(implementation("rope", "triton").forward(x, *rest), x, *rest)


def _other_launches(dtype: torch.dtype) -> None:
    gate, compact, adaln = (implementation(op, "triton") for op in ("gate", "compact", "adaln"))
    logits, mu = torch.empty(2, 514, 2), torch.empty(2, 514, 64, dtype=dtype)
    problem = GateProblem(logits, logits, mu, mu, mu, 0.1, 0.01, 2, True)
    gate.backward(*gate.forward(problem), problem)
    compact.compact(mu, logits, 2, 700)
    compact.scatter(*compact.compact(mu, logits[..., 0] > 0, 0, 700)[:2], 1028)
    x, modulation, offsets = torch.empty(64, 1152, dtype=dtype), torch.empty(2, 1152, dtype=dtype), torch.empty(3).int()
    adaln.adaln_backward(adaln.adaln_forward(x, modulation, modulation, offsets, 1e-6), x, modulation, offsets, 1e-6)
    implementation("gelu", "triton").backward(implementation("gelu", "triton").forward(x), x)
    adaln.residual_backward(adaln.residual_forward(x, x, modulation, offsets), x, modulation, offsets)


def launches(widths: tuple[int, ...], dtype: torch.dtype, extras: tuple[str, ...]) -> Iterator[tuple[str, Launch]]:
    """What the real launchers would launch, at the paper's shapes."""
    for width in widths:
        for extra in extras:
            with recording() as recorded:
                _attention_launches(width, dtype, "bias" in extra, "rope" in extra)
            yield from ((f"{width}, {extra}", launch) for launch in recorded)
        with recording() as recorded:
            _rope_launches(width, dtype)
        yield from ((str(width), launch) for launch in recorded)
    with recording() as recorded:
        _other_launches(dtype)
    yield from (("", launch) for launch in recorded)


def _compile(launch: Launch, settings: dict[str, Any], chip: int) -> Any:
    """Through Triton's own launcher, so specialised as on a GPU, with a driver that only names the chip."""
    target = GPUTarget("cuda", chip, 32)
    driver = SimpleNamespace(
        get_current_device=lambda: chip, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    return launch.kernel.warmup(*launch.arguments, grid=(1,), **settings)


def _resources(binary: Path) -> Iterator[tuple[int, str, int, int, int]]:
    """Chip, name, registers, stack bytes (where spills go) and static shared bytes of each function."""
    command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
    text, chip = subprocess.run(command, check=True, capture_output=True, text=True).stdout, 0
    for found in re.finditer(r"arch = sm_(\d+)|Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:(\d+)", text):
        if found[1]:
            chip = int(found[1])
        else:
            yield chip, found[2], int(found[3]), int(found[4]), int(found[5])


def compile_launch(case: str, launch: Launch, chip: int, every_config: bool) -> Iterator[Row]:
    configs = [config.all_kwargs() for config in launch.offer(chip)] if launch.offer else [{}]
    for number, config in enumerate(configs if every_config else configs[:1]):
        compiled = _compile(launch, launch.constants | config, chip)
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(compiled.asm["cubin"])
            _, name, registers, spills, _ = next(_resources(Path(file.name)))
        shape = (
            f"{config['OWN']}x{config['STEP']}, {config['num_warps']} warps, {config['num_stages']} stages"
            if config
            else ""
        )
        ptx = compiled.asm["ptx"]
        uses = "wgmma" in ptx, bool(re.search(r"\b(atom|red)\.global", ptx))
        yield Row(name, case, chip, shape, number == 0, registers, compiled.metadata.shared, spills, *uses)


def cuda_rows() -> Iterator[Row]:
    library = Path(katok_kernels.__file__).with_name("libcuda_compact.so")
    for chip, name, registers, spills, shared in _resources(library) if library.exists() else ():
        if found := re.search(r"(count_tiles|scan_tiles|place_rows|move_rows(?=.*Word16))", name):
            yield Row(f"{found[1]} (CUDA C++)", "", chip, "", True, registers, shared, spills)


def table(rows: list[Row]) -> str:
    """Markdown, with a column for each chip."""
    chips = sorted({row.chip for row in rows})
    cells: dict[tuple[str, str], dict[int, list[str]]] = {}
    for row in rows:
        figures = f"{row.registers} / {row.shared_bytes / 1024:.0f} / {row.spill_bytes}"
        listed = cells.setdefault((row.kernel, row.case), {}).setdefault(row.chip, [])
        listed += [] if figures in listed else [figures]
    lines = [["Kernel", "Head width", *(f"sm{chip}: registers / shared KB / spilled bytes" for chip in chips)]]
    lines += [["---"] * len(lines[0])]
    lines += [[f"`{name}`", case, *("; ".join(cell.get(c, [])) for c in chips)] for (name, case), cell in cells.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@dataclass(frozen=True)
class Arguments:
    chips: tuple[int, ...] = (80, 90)
    widths: tuple[int, ...] = (48, 64, 72)
    extras: tuple[str, ...] = ("bias", "bias and rope")
    """What attention is given: plain, bias, or "bias and rope"."""
    dtype: str = "bfloat16"
    all: bool = False
    """Every autotune configuration, not just the default."""
    json: bool = False


def main(args: Arguments) -> None:
    found = list(launches(args.widths, getattr(torch, args.dtype), args.extras))
    rows = [
        row for chip in args.chips for case, launch in found for row in compile_launch(case, launch, chip, args.all)
    ]
    rows += [row for row in cuda_rows() if row.chip in args.chips]
    print(json.dumps([asdict(row) for row in rows]) if args.json else table(rows))


if __name__ == "__main__":
    main(tyro.cli(Arguments))
