"""Compiles every GPU kernel, with no GPU, and prints registers, shared memory and spills.

python -m bench.kernel_report [--all] [--json]
python -m bench.kernel_report --scores [--release FOLDER/kernels]

It finds the kernels through the public ops, so it also reports on another copy of katok_kernels on PYTHONPATH.
"""

import functools
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
import tyro
from torch import Tensor
from triton.backends.compiler import GPUTarget

import katok_kernels as K
from katok_kernels import _backends
from katok_kernels._launch import Launch, recording

from . import machine_code

Chip = int | str  # an NVIDIA compute capability, or AMD's name

# The most that one block may use.
SHARED_BYTES = {80: 166_912, 86: 101_376, 90: 232_448, 100: 232_448, "gfx942": 65_536}
_HEADS = 16
_TOKENS = 32
_LONG_TOKENS = 1024
_NOT_IN_THE_RELEASE = "causal|window|grouped|lse|halves"


@dataclass(frozen=True)
class Row:
    kernel: str
    case: str
    chip: Chip
    config: str
    default: bool
    registers: int
    shared_bytes: int
    spill_bytes: int
    # These are fields of machine_code.Code.
    matmul: str = ""
    atomics: bool = False
    tma: bool = False
    serialised: bool = False
    instructions: int = 0
    loop_instructions: int = 0
    per_score: float = 0.0


def _leaf(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def _table(width: int, tokens: int = _TOKENS) -> Tensor:
    return K.rope3d_table(torch.zeros(2 * tokens, 3), width)


def _attention(width: int, dtype: torch.dtype, extra: str) -> list[Tensor]:
    """`extra` names what attention is given, such as "bias and rope"."""
    tokens = _LONG_TOKENS if "long" in extra else _TOKENS
    q = _leaf(2 * tokens, _HEADS, width, dtype=dtype)
    k = _leaf(2 * tokens, _HEADS // 4 if "grouped" in extra else _HEADS, width, dtype=dtype)
    options: dict[str, Any] = {"backend": "triton"}
    if "bias" in extra:
        options["key_bias"] = _leaf(2 * tokens)
    if "rope" in extra:
        options["rope"] = _table(width, tokens)
    if "causal" in extra:
        options["causal"] = True
    if "window" in extra:
        options["window_size"] = (8, 8)
    if "lse" in extra:
        options["return_lse"] = True
    if "dense" in extra:
        if "bias" in extra:
            options["key_bias"] = options["key_bias"][None]
        result = K.attention(q[None], k[None], k[None], **options)
    else:
        offsets = torch.arange(3, dtype=torch.int32) * tokens
        result = K.varlen_attention(q, k, k, offsets, offsets, tokens, tokens, **options)
    return list(result) if "lse" in extra else [result]


def _rope(width: int, dtype: torch.dtype, **options: Any) -> list[Tensor]:
    x = _leaf(2 * _TOKENS, _HEADS, width, dtype=dtype)
    return [K.rope3d(x, _table(width), norm_weight=_leaf(width), backend="triton", **options)]


def _other_ops(dtype: torch.dtype) -> list[Tensor]:
    logits = _leaf(2, 514, 2)
    mu = _leaf(2, 514, 64, dtype=dtype)
    x = _leaf(64, 1152, dtype=dtype)
    modulation = _leaf(2, 1152, dtype=dtype)
    offsets = torch.tensor([0, 32, 64], dtype=torch.int32)
    rows = mu.shape[0] * mu.shape[1]
    K.gate_compact(logits, mu, registers=2, count=rows, backend="triton")
    K.compact(mu, logits[..., 0] > 0, count=rows, backend="triton")
    return [
        *K.gumbel_gate(logits, mu, mu, 0.1, registers=2, backend="triton"),
        K.expand(mu.flatten(0, 1), torch.arange(rows), mu.shape, backend="triton"),
        K.adaln(x, modulation, modulation, offsets, backend="triton"),
        K.gelu(x, backend="triton"),
        K.gated_residual(x, x, modulation, offsets, backend="triton"),
    ]


def _model_cases(dtype: torch.dtype) -> dict[str, Callable[[], list[Tensor]]]:
    """The ops that only katok's models call, as they call them. An earlier copy has none."""
    if not Path(K.__file__).with_name("internal").is_dir():
        return {}
    from katok_kernels import internal

    rows = 2 * _TOKENS

    def add_norm(width: int, modulated: bool) -> list[Tensor]:
        offsets = torch.arange(3, dtype=torch.int32) * _TOKENS
        factors = _leaf(2, 3 * width, dtype=dtype).chunk(3, dim=1)
        modulation = internal.Modulation(offsets, *factors) if modulated else None
        update = _leaf(rows, width, dtype=dtype)
        return [*internal.add_norm(_leaf(rows, width), update, dtype, modulation, backend="triton")]

    def pair(width: int, table: Tensor | None) -> list[Tensor]:
        q, k, _ = _leaf(rows, 3, _HEADS, width, dtype=dtype).unbind(1)
        return [*internal.rope3d_pair(q, k, table, _leaf(width), _leaf(width), backend="triton")]

    def join() -> list[Tensor]:
        stream = _leaf(rows, _HEADS, 48, dtype=dtype), _leaf(rows, _HEADS, 48, dtype=dtype)
        return [*internal.join(stream, stream, torch.arange(2 * rows), backend="triton")]

    return {
        "1,152 channels, modulated": lambda: add_norm(1152, modulated=True),
        "768 channels": lambda: add_norm(768, modulated=False),
        "48, q and k": lambda: pair(48, _table(48)),
        "72, q and k, norm alone": lambda: pair(72, None),
        "48, keys and values": join,
    }


def _recorded(case: str, run: Callable[[], list[Tensor]]) -> Iterator[tuple[str, Launch]]:
    """What the real launchers would launch on a GPU, forward and backward."""
    with (
        mock.patch.object(_backends, "_choose", lambda backend, *_: backend),
        recording() as recorded,
    ):
        outputs = run()
        torch.autograd.backward(outputs, [torch.zeros_like(out) for out in outputs])
    yield from ((case, launch) for launch in recorded)


def launches(
    widths: tuple[int, ...], dtype: torch.dtype, extras: tuple[str, ...]
) -> Iterator[tuple[str, Launch]]:
    """Each case's name with each of its launches, at the paper's shapes."""
    for width in widths:
        for extra in extras:
            if extra == "halves":
                yield from _recorded(
                    f"{width}, halves", functools.partial(_rope, width, dtype, interleaved=False)
                )
            else:
                yield from _recorded(
                    f"{width}, {extra}", functools.partial(_attention, width, dtype, extra)
                )
        yield from _recorded(str(width), functools.partial(_rope, width, dtype))
    yield from _recorded("", functools.partial(_other_ops, dtype))
    for case, run in _model_cases(dtype).items():
        yield from _recorded(case, run)


def _compile(launch: Launch, settings: dict[str, Any], chip: Chip) -> Any:
    """Through Triton's own launcher, so specialised as on a GPU, with a driver that only names the chip."""
    target = GPUTarget("cuda", chip, 32) if isinstance(chip, int) else GPUTarget("hip", chip, 64)
    driver = SimpleNamespace(
        get_current_device=lambda: chip,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )
    triton.runtime.driver.set_active(driver)
    return launch.kernel.warmup(*launch.arguments, grid=(1,), **settings)


def _configs(launch: Launch, chip: Chip) -> list[dict[str, Any]]:
    if launch.offer is None:
        return [{}]
    if isinstance(chip, str):
        from katok_kernels._tuning import AMD  # which an earlier copy lacks

        chip = AMD
    return [config.all_kwargs() for config in launch.offer(chip)]


def compile_launch(case: str, launch: Launch, chip: Chip, args: "Arguments") -> Iterator[Row]:
    configs = _configs(launch, chip)
    for number, config in enumerate(configs if args.all else configs[:1]):
        compiled = _compile(launch, launch.constants | config, chip)
        code = machine_code.read(compiled, count=args.instructions or args.scores)
        yield Row(
            kernel=launch.kernel.__name__,
            case=case,
            chip=chip,
            config=", ".join(f"{name}={value}" for name, value in config.items()),
            default=number == 0,
            shared_bytes=compiled.metadata.shared,
            **code._asdict(),
        )


def cuda_rows() -> Iterator[Row]:
    library = Path(K.__file__).with_name("libcuda_compact.so")
    for used in machine_code.resources(library) if library.exists() else ():
        if found := re.search(
            r"(count_tiles|scan_tiles|place_rows|move_rows(?=.*Word16))", used.name
        ):
            name = f"{found[1]} (CUDA C++)"
            yield Row(
                name,
                "",
                used.chip,
                "",
                True,
                used.registers,
                used.static_shared_bytes,
                used.stack_bytes,
            )


def _markdown(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines])


def _chip_name(chip: Chip) -> str:
    return f"sm{chip}" if isinstance(chip, int) else chip


def table(rows: list[Row]) -> str:
    """Markdown, with a column for each chip."""
    chips = list(dict.fromkeys(row.chip for row in rows))
    cells: dict[tuple[str, str], dict[Chip, list[str]]] = {}
    for row in rows:
        figures = f"{row.registers} / {row.shared_bytes / 1024:.0f} / {row.spill_bytes}"
        listed = cells.setdefault((row.kernel, row.case), {}).setdefault(row.chip, [])
        if figures not in listed:
            listed.append(figures)
    columns = [f"{_chip_name(chip)}: registers / shared KB / spilled bytes" for chip in chips]
    lines = [
        [f"`{name}`", case, *("; ".join(by_chip.get(chip, [])) for chip in chips)]
        for (name, case), by_chip in cells.items()
    ]
    return _markdown(["Kernel", "Case", *columns], lines)


class ScoreCost(NamedTuple):
    """Instructions a score, in the default configurations."""

    forward: float
    backward: float  # both kernels together


def score_costs(rows: list[Row]) -> dict[str, ScoreCost]:
    """For each case of attention, from the rows of one chip."""
    by_case: dict[str, dict[str, float]] = {}
    for row in rows:
        if row.default and row.kernel.startswith("attention"):
            by_case.setdefault(row.case, {})[row.kernel] = row.per_score
    return {
        case: ScoreCost(
            costs["attention_forward"],
            costs["attention_backward_queries"] + costs["attention_backward_keys"],
        )
        for case, costs in by_case.items()
    }


def score_table(rows: list[Row], release_rows: list[Row] | None) -> str:
    header = ["Head width", "Forward", "Backward"]
    copies = [score_costs(rows)]
    if release_rows is not None:
        header += ["The release: forward", "The release: backward"]
        copies.append(score_costs(release_rows))
    lines = []
    for case in copies[0]:
        line = [case]
        for costs in copies:
            line += [f"{cost:.1f}" for cost in costs[case]] if case in costs else ["", ""]
        lines.append(line)
    return _markdown(header, lines)


@dataclass(frozen=True)
class Arguments:
    chips: tuple[Chip, ...] = (80, 90)
    """NVIDIA's compute capabilities, or AMD's names, such as gfx942."""
    widths: tuple[int, ...] = (48, 64, 72)
    """Head widths."""
    extras: tuple[str, ...] = ("bias", "bias and rope")
    """What attention is given: plain, or any of dense, bias, rope, causal, window, grouped, lse and long in one
    phrase. "halves" stands for rope3d with interleaved=False."""
    dtype: str = "bfloat16"
    """The dtype of queries, keys and values."""
    kernels: str = ""
    """Only the kernels whose names hold this."""
    all: bool = False
    """Every autotune configuration, not just the default."""
    instructions: bool = False
    """Also count machine instructions, for --json."""
    scores: bool = False
    """Print attention's machine instructions for each score on sm90, in place of the resources."""
    release: Path | None = None
    """With --scores, a folder that holds an earlier katok_kernels to count too."""
    json: bool = False
    """Print the rows as JSON."""


def report(args: Arguments) -> list[Row]:
    found = list(launches(args.widths, getattr(torch, args.dtype), args.extras))
    rows = []
    for chip in args.chips:
        for case, launch in found:
            if args.kernels in launch.kernel.__name__:
                rows += compile_launch(case, launch, chip, args)
    return rows + [
        row for row in cuda_rows() if row.chip in args.chips and args.kernels in row.kernel
    ]


def _release_rows(folder: Path, args: Arguments) -> list[Row]:
    """Two copies cannot share a process, since their ops have the same names."""
    extras = [extra for extra in args.extras if not re.search(_NOT_IN_THE_RELEASE, extra)]
    if not extras:
        return []
    command = [
        sys.executable,
        "-m",
        "bench.kernel_report",
        "--scores",
        "--json",
        "--dtype",
        args.dtype,
    ]
    command += ["--widths", *map(str, args.widths), "--extras", *extras]
    environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
    return [Row(**row) for row in json.loads(printed)]


def main(args: Arguments) -> None:
    if _backends.interpreting():
        raise SystemExit("Triton's interpreter compiles nothing; unset TRITON_INTERPRET")
    if args.release is not None and (args.json or not args.scores):
        raise SystemExit("--release goes with --scores, and without --json")
    if args.release is not None and not (args.release / "katok_kernels").is_dir():
        raise SystemExit(f"{args.release} holds no katok_kernels")

    rows = report(replace(args, chips=(90,), kernels="attention") if args.scores else args)
    if args.json:
        print(json.dumps([asdict(row) for row in rows]))
    elif args.scores:
        print(score_table(rows, args.release and _release_rows(args.release, args)))
    else:
        print(table(rows))


if __name__ == "__main__":
    main(tyro.cli(Arguments))
