"""`encode_video` and `decode_video`: whole videos, of any length and size."""

import contextlib
import os
import time
from fractions import Fraction
from pathlib import Path
from typing import overload

import torch
from torch import Tensor

from .._base import (
    ArrayLike,
    DtypeLike,
    InputError,
    PathLike,
    checked_device,
    progress,
    refuse_overwrite,
    whole_number,
)
from .._store import EXACT_BITS, local_model
from ..tokenizer import DEFAULT_TOKENIZER, KATok, has_its_name, tokenizer_for
from ..video import VIDEO_SUFFIXES, SizeLike, as_rate, as_video, open_source, select, video_writer
from ._batches import frames_in_flight
from ._encoding import Encoder
from ._footage import footage_of_source, footage_of_tensor
from ._pieces import decode_windows, writing_frames
from ._stitching import Decoded
from ._summary import Summary, cost, input_bytes, token_file_summary
from ._token_file import TokenFile, looks_like_token_file

_SHOWN_DIGITS = 12  # of a model's hash


def encode_video(
    source: PathLike | ArrayLike,
    output: PathLike,
    model: PathLike | KATok = DEFAULT_TOKENIZER,
    *,
    size: SizeLike = None,
    frames: int | None = None,
    start: int = 0,
    stride: int = 1,
    budget: int | None = None,
    bits: int = EXACT_BITS,
    fps: float | Fraction | None = None,
    device: torch.device | str | None = None,
    dtype: DtypeLike | None = None,
    backend: str | None = None,
) -> Summary:
    """Writes a video's kept tokens to a `.katok` file, and returns what `katok encode --json` prints.

    Args:
        source: a video, an image or a folder of frames; or (3, T, H, W), float in [-1, 1] or uint8.
        model: a `KATok`, or a bundled name, a folder or a hub id.
        size, frames, start, stride: as for `read_video`.
        budget: keep this many tokens in each pass, registers included, in place of the gate's choice.
        bits: 32 stores the tokens exactly; 16 and 8 round them.
        fps: the source's frame rate. By default a file's own, and 24 for a tensor.
        device, dtype, backend: for a model given by name. By default CUDA where there is one, in float32.
    """
    selection = select(size, frames, start, stride)
    budget = None if budget is None else whole_number("budget", budget)
    rate = None if fps is None else as_rate(fps) / selection.stride
    if isinstance(source, str | os.PathLike):
        refuse_overwrite(source, output)
    _refuse_to_replace_a_video(Path(output))
    encoder = Encoder(_loaded(model, device, dtype, backend), selection, budget, bits)

    started = time.perf_counter()
    origin = source_bytes = None
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            footage = footage_of_source(stack.enter_context(open_source(source)), selection)
            origin = encoder.origin(source)
            source_bytes = input_bytes(source)
        else:
            footage = footage_of_tensor(as_video(source), selection)
        summary = encoder.write(footage._replace(rate=rate or footage.rate), output, origin)
    return summary | {"input_bytes": source_bytes} | cost(encoder.model, started)


@overload
def decode_video(
    path: PathLike,
    output: None = None,
    model: PathLike | KATok | None = None,
    *,
    device: torch.device | str | None = None,
    dtype: DtypeLike | None = None,
    backend: str | None = None,
) -> Tensor: ...


@overload
def decode_video(
    path: PathLike,
    output: PathLike,
    model: PathLike | KATok | None = None,
    *,
    device: torch.device | str | None = None,
    dtype: DtypeLike | None = None,
    backend: str | None = None,
) -> Summary: ...


def decode_video(
    path: PathLike,
    output: PathLike | None = None,
    model: PathLike | KATok | None = None,
    *,
    device: torch.device | str | None = None,
    dtype: DtypeLike | None = None,
    backend: str | None = None,
) -> Tensor | Summary:
    """Decodes a `.katok` file.

    Args:
        output: the video to write, as for `write_video`.
        model: by default the one that the file names, if that is bundled or a folder here.
        device, dtype, backend: as for `encode_video`.

    Returns:
        What `katok decode --json` prints. With no `output`, the video: float (3, T, H, W) in [-1, 1], on the host.
    """
    refuse_overwrite(path, output)
    with TokenFile(path) as file:
        model = model or local_model(file.model)
        if model is None:
            raise InputError(
                f"{path} was made with the model {file.model}; say where it is with --model, or model="
            )
        tokenizer = _maker_of(file, _loaded(model, device, dtype, backend))
        return (
            _decode_to_tensor(tokenizer, file)
            if output is None
            else _decode_to_file(tokenizer, file, output)
        )


def _refuse_to_replace_a_video(output: Path) -> None:
    has_content = output.is_file() and output.stat().st_size > 0
    if (
        output.suffix.lower() in VIDEO_SUFFIXES
        and has_content
        and not looks_like_token_file(output)
    ):
        raise InputError(
            f"{output} is a video, and would be replaced by tokens; name a .katok file"
        )


def _loaded(
    model: PathLike | KATok,
    device: torch.device | str | None,
    dtype: DtypeLike | None,
    backend: str | None,
) -> KATok:
    if isinstance(model, str | os.PathLike):
        return KATok.from_pretrained(
            model, device=checked_device(device), dtype=dtype, backend=backend
        )
    if not hasattr(model, "fingerprint"):  # what torch.compile gives is no KATok, but acts as one
        raise InputError(f"model must be a name or a KATok, not {type(model).__name__}")
    if any(option is not None for option in (device, dtype, backend)):
        raise InputError(
            "device, dtype and backend are for a model given by name; a KATok keeps its own"
        )
    return model


def _maker_of(file: TokenFile, given: KATok) -> KATok:
    """Gives the tokenizer that made the file: `given`, or an earlier version of it."""
    header = file.header
    model = tokenizer_for(given, header.model_hash, str(file.path))
    if model is None:
        made_by = f"{header.model} ({header.model_hash[:_SHOWN_DIGITS]})"
        name = given.name if has_its_name(given) else "the weights given"
        offered = f"{name} ({given.fingerprint()[:_SHOWN_DIGITS]})"
        raise InputError(f"{file.path} was made with the model {made_by}, not with {offered}")
    if (header.patch, header.latent_channels) != (model.config.patch, model.config.latent_channels):
        raise InputError(
            f"{file.path} is a damaged token file: its shapes are not those of its model"
        )
    model.config.grid(header.layout.piece)  # which checks the limit on a pass
    file.model = (
        model.name or file.model
    )  # its tokens need look no further, whatever the model was once called
    return model


def _decode_to_tensor(model: KATok, file: TokenFile) -> Tensor:
    video = torch.empty(3, file.frames, *file.size)
    done = 0
    with contextlib.closing(decode_windows(model, file.header.layout, file.windows())) as parts:
        for part in parts:
            count = part.video.shape[1]
            video[:, done : done + count] = part.video
            done += count
    return video.clamp_(-1, 1)


def _decode_to_file(model: KATok, file: TokenFile, output: PathLike) -> Summary:
    def write_frame(part: Decoded, index: int) -> None:
        write(part.video[:, index, None])

    started = time.perf_counter()
    layout = file.header.layout
    with (
        video_writer(output, file.size, file.header.rate) as write,
        progress("frames", file.frames) as advance,
        contextlib.closing(decode_windows(model, layout, file.windows(), as_pixels=True)) as parts,
        writing_frames(write_frame, frames_in_flight(model, layout)) as write_later,
    ):
        for part in parts:
            write_later(part)
            advance(part.video.shape[1])
    return token_file_summary(file) | cost(model, started)
