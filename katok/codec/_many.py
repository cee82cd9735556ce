"""Encoding many videos into a folder, with the work shared among ranks."""

import collections
import contextlib
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from .._base import InputError, NewerFormat, Ranks, make_folder, one_line, progress, warn
from ..data import Clip, is_frame_folder, list_clips
from ..tokenizer import tokenizer_for
from ..video import IMAGE_SUFFIXES
from ._encoding import Encoder
from ._footage import footage_of_source
from ._summary import Summary, compression, cost, input_bytes, token_file_summary
from ._token_file import TokenFile

SUFFIX = ".katok"

_ADDED_UP = ("frames", "tokens", "max_tokens", "bytes", "input_bytes")


def has_frames(path: Path) -> bool:
    """Tells whether a folder can be read as one video, whatever else it holds."""
    return path.is_dir() and any(file.suffix.lower() in IMAGE_SUFFIXES for file in path.iterdir())


def is_one_video(path: Path) -> bool:
    """Tells a file or a folder of frames from a folder of videos."""
    return not path.is_dir() or is_frame_folder(path)


def encode_many(
    encoder: Encoder, inputs: Sequence[Path], folder: Path, ranks: Ranks, overwrite: bool
) -> Summary:
    """Writes a token file for each video that has none yet. A bad file is reported, and the rest go on."""
    started = time.perf_counter()
    clips = _clips_of(inputs, ranks)
    outputs = [folder / name for name in _output_names(clips)]
    jobs = list(zip(clips, outputs, strict=True))[ranks.rank :: ranks.size]
    make_folder(folder)
    if not overwrite:
        encoder = _continuing(encoder, outputs)

    rows = []
    with progress("videos", len(jobs), show=ranks.first) as advance:
        for clip, output in jobs:
            rows.append(_encode_one(encoder, clip, output, overwrite))
            advance()
    return _totals(ranks.interleave(rows), encoder) | cost(encoder.model, started)


def _clips_of(inputs: Sequence[Path], ranks: Ranks) -> list[Clip]:
    """Lists each video once, named by its path from the folder that holds all the inputs."""
    paths = list(dict.fromkeys(Path(os.path.abspath(path)) for path in inputs))  # noqa: PTH100 (links keep their names)
    clips = []
    folders = []
    for path in paths:
        found = list_clips(path, ranks=ranks).clips if path.is_dir() else []
        if found and [Path(clip.path) for clip in found] != [path]:
            clips += [clip._replace(name=str(path / clip.name)) for clip in found]
            folders.append(path)
        else:
            clips.append(Clip(str(path), str(path)))
            folders.append(path.parent)
    root = os.path.commonpath(folders)
    by_name = {clip.name: clip for clip in clips}
    return [
        clip._replace(name=Path(name).relative_to(root).as_posix())
        for name, clip in by_name.items()
    ]


def _output_names(clips: Sequence[Clip]) -> list[PurePosixPath]:
    """Gives `a.katok` for `a.mp4`, or `a.mp4.katok` where another input would take that name too."""
    # A shard's member may be named so as to leave the folder.
    paths = [
        PurePosixPath(*(part for part in clip.name.split("/") if part != "..")) for clip in clips
    ]
    uses = collections.Counter(path.with_suffix(SUFFIX) for path in paths)
    names = []
    for path in paths:
        short = path.with_suffix(SUFFIX)
        names.append(
            short
            if uses[short] == 1 and path.suffix != SUFFIX
            else path.with_name(path.name + SUFFIX)
        )
    return names


def _continuing(encoder: Encoder, outputs: Sequence[Path]) -> Encoder:
    """A folder that was begun with an earlier version of the bundled model is finished with it."""
    for output in filter(Path.exists, outputs):
        with contextlib.suppress(InputError, OSError), TokenFile(output) as file:
            model = tokenizer_for(encoder.model, file.header.model_hash, str(output))
            return replace(encoder, model=model or encoder.model)
    return encoder


def _with_its_first_name(output: Path, origin: str) -> Path:
    """Gives `a.katok` for `a.mp4.katok`, if this input was encoded before another came to share its name."""
    short = output.with_suffix("").with_suffix(SUFFIX)
    if short != output and not output.exists():
        with contextlib.suppress(InputError, OSError), TokenFile(short) as file:
            if file.origin == origin:
                return short
    return output


def _encode_one(encoder: Encoder, clip: Clip, output: Path, overwrite: bool) -> dict[str, Any]:
    row: dict[str, Any] = {"input": clip.name, "output": str(output)}
    try:
        origin = encoder.origin(clip.path, clip.member)
        if output.name == PurePosixPath(clip.name).name + SUFFIX:
            output = _with_its_first_name(output, origin)
            row["output"] = str(output)
        summary = None if overwrite else _finished(encoder, clip, output, origin)
        status = "skipped" if summary else "encoded"
        if summary is None:
            with clip.open() as source:
                make_folder(output.parent)
                footage = footage_of_source(source, encoder.selection)
                summary = encoder.write(footage, output, origin, show_progress=False)
    except (InputError, OSError) as error:
        warn(f"{clip.name} was not encoded: {one_line(error)}")
        return row | {"status": "failed", "reason": one_line(error)}
    source_bytes = clip.member[1] if clip.member else input_bytes(clip.path)
    return row | {"status": status} | summary | {"input_bytes": source_bytes}


def _finished(encoder: Encoder, clip: Clip, output: Path, origin: str) -> Summary | None:
    """Gives the summary of `output` if it is the very file that would be written, and None if there is none."""
    if not output.exists():
        return None
    try:
        file = TokenFile(output)
    except NewerFormat:
        raise
    except InputError as error:
        warn(f"{one_line(error)}; it is encoded again")
        return None
    with file:
        if file.header.model_hash != encoder.model_hash:
            raise InputError(
                f"{output} was made with the model {file.model}; give --overwrite to replace it"
            )
        same = file.origin == origin if file.origin else _has_the_same_shape(encoder, clip, file)
        if not same:
            raise InputError(
                f"{output} was made from another input or other settings; give --overwrite to replace it"
            )
        return token_file_summary(file)


def _has_the_same_shape(encoder: Encoder, clip: Clip, file: TokenFile) -> bool:
    """Judges a file that does not record its origin."""
    with clip.open() as source:
        footage = footage_of_source(source, encoder.selection)
        return (file.frames, file.size, file.bits) == (footage.expected, footage.size, encoder.bits)


def _totals(rows: list[dict[str, Any]], encoder: Encoder) -> Summary:
    """Adds up all the token files that now exist. `height` and `width` are None where they differ."""
    statuses = collections.Counter(row["status"] for row in rows)
    done = [row for row in rows if row["status"] != "failed"]
    totals: Summary = {status: statuses[status] for status in ("encoded", "skipped", "failed")}
    for name in ("height", "width"):
        values = {row[name] for row in done}
        totals[name] = values.pop() if len(values) == 1 else None
    totals |= {name: sum(row[name] or 0 for row in done) for name in _ADDED_UP}
    pixels = sum(row["frames"] * row["height"] * row["width"] for row in done)
    totals["compression"] = compression(
        pixels, totals["tokens"], encoder.model.config.latent_channels
    )
    return totals | {"bits": encoder.bits, "files": rows}
