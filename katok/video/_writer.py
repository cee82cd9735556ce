"""Writing video and single pictures."""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import torch
from av.container import OutputContainer
from PIL import Image
from torch import Tensor

from .._base import (
    ArrayLike,
    InputError,
    PathLike,
    as_tensor,
    atomic_file,
    limits,
    plain,
    real_number,
    warn_if_unscaled,
)
from ._encoders import WORST_CRF, Encoder, Request, gif, h264, vp9
from ._sound import Soundtrack, sound_writer
from ._source import Frame, Size

Write = Callable[[Tensor], None]  # takes frames (3, T, H, W), float in [-1, 1] or uint8

_VIDEOS = {  # each suffix's container and codec
    ".mp4": ("mp4", h264),
    ".m4v": ("mp4", h264),
    ".mov": ("mov", h264),
    ".mkv": ("matroska", h264),
    ".webm": ("webm", vp9),
    ".gif": ("gif", gif),
}
_PICTURES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}


def to_pixels(video: Tensor) -> Tensor:
    """Scales floats in [-1, 1] to uint8, which is left as it is."""
    if video.dtype == torch.uint8:
        return video
    levels = video.detach().float().add(1).mul_(127.5)
    return levels.nan_to_num_().round_().clamp_(0, 255).byte()


def pictures(video: Tensor) -> Iterator[Frame]:
    """Gives the frames of (3, T, H, W) one at a time, as uint8 (H, W, 3)."""
    for frame in to_pixels(video).cpu().unbind(1):
        picture = frame.permute(1, 2, 0)
        yield (
            picture.numpy() if picture.is_contiguous() else np.stack(tuple(frame.numpy()), axis=-1)
        )


def as_video(video: ArrayLike) -> Tensor:
    """Checks a caller's video: (3, T, H, W), float in [-1, 1] or uint8."""
    video = as_tensor("video", video)
    if video.ndim != 4 or video.shape[0] != 3 or not video.shape[1]:
        channels_last = video.ndim == 4 and video.shape[3] == 3
        hint = "; move the colours to the front" if channels_last else ""
        wanted = "shape (3, T, H, W), with at least one frame"
        raise InputError(f"video must have {wanted}, not {tuple(video.shape)}{hint}")
    warn_if_unscaled(video)
    return video


def as_rate(fps: float | Fraction) -> Fraction:
    """Checks a caller's frame rate."""
    rate = real_number("fps", fps)
    limits.check_range("fps", rate, 1e-4, 1e5)
    return Fraction(rate).limit_denominator(10_000)


def write_video(
    video: ArrayLike,
    path: PathLike,
    fps: float | Fraction = 24,
    *,
    crf: int = 16,
) -> None:
    """Writes (3, T, H, W), float in [-1, 1] or uint8.

    Args:
        path: an .mp4, .mov, .mkv, .webm or .gif; for a single frame also a .png or .jpg.
        crf: the quality on x264's scale, from 0 (lossless) to 51. A GIF has no such setting.
    """
    video = as_video(video)
    size = (video.shape[2], video.shape[3])
    with video_writer(path, size, fps, crf=plain(crf)) as write:
        for frames in video.split(16, dim=1):
            write(frames)


@contextlib.contextmanager
def video_writer(
    path: PathLike,
    size: Size,
    fps: float | Fraction,
    *,
    crf: int = 16,
    sound: Soundtrack | None = None,
) -> Iterator[Write]:
    """Gives a function that appends frames. The file appears only when the block ends well."""
    suffix = Path(path).suffix.lower()
    limits.check_frame_size(str(path), *size)
    request = Request(str(path), size, as_rate(fps), crf)
    limits.check_range("crf", crf, 0, WORST_CRF)
    with atomic_file(path) as temporary:
        if suffix in _PICTURES:
            yield _still_writer(path, temporary, _PICTURES[suffix])
            return
        if suffix not in _VIDEOS:
            suffixes = ", ".join([*_VIDEOS, *_PICTURES])
            raise InputError(f"cannot write {path}: its name must end in {suffixes}")
        container, add_encoder = _VIDEOS[suffix]
        try:
            with _output(temporary, container) as output:
                yield from _encoding(output, add_encoder(output, request), request.rate, sound)
        except av.FFmpegError as error:
            raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error


def _still_writer(path: PathLike, temporary: Path, kind: str) -> Write:
    def write(video: Tensor) -> None:
        for picture in pictures(video):
            if temporary.stat().st_size:
                problem = f"a {kind} holds one frame; name an .mp4 instead"
                raise InputError(f"cannot write {path}: {problem}")
            Image.fromarray(picture).save(temporary, kind, quality=95)

    return write


@contextlib.contextmanager
def _output(path: Path, container: str) -> Iterator[OutputContainer]:
    options = {"movflags": "+faststart"} if container in ("mp4", "mov") else {}
    output = av.open(f"file:{path}", "w", container, options)
    try:
        yield output
    except BaseException:
        with contextlib.suppress(av.FFmpegError):  # the first error is the cause
            output.close()
        raise
    output.close()


def _encoding(
    output: OutputContainer,
    encoder: Encoder,
    rate: Fraction,
    sound: Soundtrack | None,
) -> Iterator[Write]:
    """Yields the function that appends frames, and then ends the streams."""
    written = 0
    with sound_writer(output, sound) as sounds:

        def write(video: Tensor) -> None:
            nonlocal written
            for picture in pictures(video):
                frame = encoder.convert(picture)
                frame.pts = written
                written += 1
                output.mux(encoder.stream.encode(frame))
                if sounds is not None:
                    sounds.write_until(float(written / rate))

        yield write
        output.mux(encoder.stream.encode(None))
