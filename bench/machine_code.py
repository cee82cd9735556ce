"""Reads what a compiled GPU kernel uses, and the instructions in its loops."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import triton

_TILE_COLUMNS = (
    8  # a thread's scores come in multiples of this; further exponentials rescale its sums
)
_AMD_LANE_BYTES = 4
_MATMULS = {"tcgen05": "tcgen05.mma", "wgmma": "wgmma.mma_async", "mma": "mma.sync"}


class Resources(NamedTuple):
    chip: int
    name: str
    registers: int
    stack_bytes: int  # where spills go
    static_shared_bytes: int


class Code(NamedTuple):
    registers: int
    spill_bytes: int
    matmul: str  # the kind of matrix instruction, if any
    atomics: bool
    tma: bool = False
    serialised: bool = False  # each wgmma waits for the one before
    instructions: int = 0
    loop_instructions: int = 0  # in its longest loop
    per_score: float = (
        0.0  # instructions a score, in its leanest loop with a matmul and exponentials
    )


def _output(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def resources(binary: Path) -> Iterator[Resources]:
    """Those of each function in the file."""
    text = _output(triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary)
    chip = 0
    for found in re.finditer(
        r"arch = sm_(\d+)|Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:(\d+)", text
    ):
        if found[1]:
            chip = int(found[1])
        else:
            yield Resources(chip, found[2], int(found[3]), int(found[4]), int(found[5]))


def parse(listing: str) -> tuple[list[str], list[list[str]]]:
    """The instructions in a listing by nvdisasm, and those of each loop."""
    labels: dict[str, int] = {}
    instructions: list[str] = []
    loops = []
    for label, instruction in re.findall(
        r"^(\.L_\w+):|/\*[0-9a-f]+\*/\s+(.+);", listing, re.MULTILINE
    ):
        if label:
            labels[label] = len(instructions)
        else:
            instructions.append(instruction)
            jump = re.search(r"BRA.*`\((\.L_\w+)\)", instruction)
            if jump and jump[1] in labels:  # a jump backwards closes a loop
                loops.append(instructions[labels[jump[1]] :])
    return instructions, loops


def _count(instructions: list[str], name: str) -> int:
    return sum(name in instruction for instruction in instructions)


def per_score(loops: list[list[str]]) -> float:
    """A score is one query against one key, and takes one exponential. 0 if no loop computes any."""
    costs = []
    for loop in loops:
        scores = _count(loop, "MUFU.EX2") // _TILE_COLUMNS * _TILE_COLUMNS
        if scores and _count(loop, "MMA"):
            costs.append(len(loop) / scores)
    return min(costs, default=0.0)


def _nvidia_code(cubin: bytes, ptx: str, count: bool) -> Code:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        binary = Path(file.name)
        binary.write_bytes(cubin)
        used = next(resources(binary))
        listing = (
            _output(triton.knobs.nvidia.nvdisasm.path, "--print-code", binary) if count else ""
        )
    instructions, loops = parse(listing)
    return Code(
        registers=used.registers,
        spill_bytes=used.stack_bytes,
        matmul=next((kind for kind, name in _MATMULS.items() if name in ptx), ""),
        atomics=bool(re.search(r"\b(atom|red)\.global", ptx)),
        tma="cp.async.bulk.tensor" in ptx,
        serialised=0 < _count(instructions, "HGMMA") <= _count(instructions, "WARPGROUP.DEPBAR"),
        instructions=len(instructions)
        - _count(instructions, "NOP"),  # those only pad the kernel's end
        loop_instructions=max(map(len, loops), default=0),
        per_score=per_score(loops),
    )


def _amd_code(assembly: str) -> Code:
    fields = dict(re.findall(r"\.(vgpr_count|vgpr_spill_count):\s+(\d+)", assembly))
    return Code(
        registers=int(fields["vgpr_count"]),
        spill_bytes=int(fields["vgpr_spill_count"]) * _AMD_LANE_BYTES,
        matmul="mfma" if "v_mfma" in assembly else "",
        atomics=bool(re.search(r"\b(global|buffer|flat)_atomic", assembly)),
    )


def read(compiled: Any, *, count: bool) -> Code:
    """Of a kernel that Triton compiled. Instructions are counted only on request, and only for NVIDIA's chips."""
    if "amdgcn" in compiled.asm:
        return _amd_code(compiled.asm["amdgcn"])
    return _nvidia_code(compiled.asm["cubin"], compiled.asm["ptx"], count)
