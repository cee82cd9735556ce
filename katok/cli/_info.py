"""katok info"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

from .._base import InputError
from ._options import Dtype, Listing
from ._results import report

_TABLES = ("first_clips", "class_counts", "sizes", "lengths", "passed_over_reasons", "problems")
_ROWS_SHOWN = 20  # of each table; --json gives them all


@dataclass(frozen=True, kw_only=True)
class Arguments(Listing):
    """Shows the back ends and bundled models, or what a file or folder holds."""

    path: tyro.conf.Positional[str | None] = None
    """A token file, a model, a cache, a video, an image or a data set."""
    images: bool = False
    """In a data set, take each image as a clip of its own, as an image model does."""
    sample: int = 200
    """How many of a data set's clips to open, for their sizes and lengths."""
    check: bool = False
    """Run every op against the reference, forward and backward, and time the back ends. It fails on a mismatch."""
    device: str | None = None
    """For --check: cpu, cuda or cuda:N; by default CUDA where there is one."""
    dtype: Dtype | None = None
    """For --check: only this precision. By default float32 and bfloat16."""
    backend: str | None = None
    """For --check: only this back end."""
    json: bool = False
    """Print the result as one JSON object."""


def _installation(as_json: bool) -> dict[str, Any]:
    import torch

    import katok
    from katok_kernels import backends

    from .._store import bundled_names

    result: dict[str, Any] = {
        "katok": katok.__version__,
        "torch": torch.__version__,
        "threads": torch.get_num_threads(),
    }
    if as_json:
        result["models"] = bundled_names()
        result["backends"] = {name: status._asdict() for name, status in backends().items()}
        return result
    result["models"] = ", ".join(bundled_names())
    for name, status in backends().items():
        result[f"backend {name}"] = f"{'yes' if status else 'no'}: {status.detail}"
    return result


def _model(name: str) -> dict[str, Any]:
    from .._base import to_plain
    from .._nn import parameter_count
    from .._store import CONFIG_FILE, config_values, locate
    from ..generator import load_generator
    from ..tokenizer import KATok

    config = locate(name).folder / CONFIG_FILE
    is_generator = config.exists() and "variant" in config_values(config)
    model = load_generator(name) if is_generator else KATok.from_pretrained(name)
    result: dict[str, Any] = {"kind": "generator" if is_generator else "tokenizer"}
    result["parameters"] = parameter_count(model)
    if isinstance(model, KATok):
        result["model_hash"] = model.fingerprint()
    for key, value in to_plain(model.config).items():
        result[key] = str(value) if isinstance(value, list | dict) else value
    return result


def _video(path: Path) -> dict[str, Any]:
    from ..video import open_source

    with open_source(path) as source:
        return {
            "kind": "video",
            "frames": source.count,
            "height": source.size[0],
            "width": source.size[1],
            "fps": float(source.rate(0, source.count)),
            "damage": source.damage,
        }


def _data_set(name: str, args: Arguments) -> dict[str, Any]:
    from ..data import survey

    clips = args.clips_at(name, images=args.images, quiet=True)
    is_frame_folder = clips.count == 1 and Path(clips.clips[0].path) == Path(name)
    if is_frame_folder and Path(name).is_dir():
        return _video(Path(name))
    return {"kind": "data set", **survey(clips, args.sample)}


def _shortened(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if len(rows) <= _ROWS_SHOWN:
        return rows
    first_column = next(iter(rows[0]))
    rest = dict.fromkeys(rows[0], "") | {first_column: f"and {len(rows) - _ROWS_SHOWN} more"}
    return [*rows[:_ROWS_SHOWN], rest]


def _contents(name: str, args: Arguments) -> dict[str, Any]:
    from .._store import WEIGHTS_FILE, bundled
    from ..codec import looks_like_token_file, open_tokens, token_file_summary
    from ..data import LatentDataset, cache_summary, is_cache, is_data_set

    path = Path(name)
    if bundled(name) or (path / WEIGHTS_FILE).exists() or path.suffix == ".safetensors":
        return _model(name)
    if is_cache(path):
        return {"kind": "cache", **cache_summary(LatentDataset(path))}
    if looks_like_token_file(path):
        with open_tokens(path) as file:
            return {"kind": "tokens", **token_file_summary(file)}
    if is_data_set(name):
        return _data_set(name, args)
    return _video(path)


def _report_check(args: Arguments) -> None:
    from . import _check

    if args.path is not None:
        raise InputError(f"--check takes no path, but got {args.path}")
    result = _check.check(args.device, args.dtype, args.backend)
    report(_installation(args.json) | result, args.json, tables=_check.TABLES)
    _check.raise_if_failed(result)


def run(args: Arguments) -> None:
    if args.check:
        _report_check(args)
        return
    if args.device or args.dtype or args.backend:
        raise InputError("--device, --dtype and --backend are for --check")
    result = _installation(args.json) if args.path is None else _contents(args.path, args)
    tables = _TABLES if result.get("kind") == "data set" else ()
    if not args.json:
        result |= {name: _shortened(result[name]) for name in tables}
    report(result, args.json, tables=tables)
