"""How each video VAE of diffusers must be called: the shapes that it takes, and its scale of pixels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..losses import IMAGENET


class _Sizes(NamedTuple):
    """The sizes that a VAE takes along one axis: `least`, and then every `step` more."""

    least: int
    step: int

    def covering(self, size: int) -> int:
        return self.least + self.step * math.ceil(max(0, size - self.least) / self.step)


class Convention(NamedTuple):
    """How a VAE must be called, which diffusers leaves to each pipeline."""

    frames: _Sizes
    rows: _Sizes
    columns: _Sizes
    lead_in: int = 0  # copies of the first frame that go before the clip, and do not come back
    pixels: tuple[tuple[float, ...], ...] = ((0.5,) * 3, (0.5,) * 3)  # mean and std, in [0, 1]
    frames_first: bool = False  # the decoder gives (B, T, 3, H, W)


def _causal(time_stride: int, space_stride: int) -> Convention:
    side = _Sizes(space_stride, space_stride)
    return Convention(_Sizes(1, time_stride), side, side)


def _usual(vae: Any) -> Convention:
    def stride(axis: str, usual: int) -> int:
        names = (f"{axis}_compression_ratio", f"scale_factor_{axis}")
        values = (vars(vae).get(name) or vae.config.get(name) for name in names)
        return int(next(filter(None, values), usual))

    return _causal(stride("temporal", usual=4), stride("spatial", usual=8))


def _allegro(vae: Any) -> Convention:
    """It works only in whole tiles."""
    vae.enable_tiling()
    frames, rows, columns = map(_Sizes, vae.kernel, vae.stride)
    return Convention(frames, rows, columns, frames_first=True)


def _cogvideox(vae: Any) -> Convention:
    """Its decoder takes the first latent frame for a single frame only if their number is odd."""
    config = vae.config
    return _causal(2 * config.temporal_compression_ratio, 2 ** (len(config.block_out_channels) - 1))


def _kvae(vae: Any) -> Convention:
    return _causal(vae.config.temporal_compress_times, 2 ** (len(vae.config.ch_mult) - 1))


def _minimax(vae: Any) -> Convention:
    """It encodes in chunks, and drops the end of the last one."""
    chunk = vae.config.clip_length
    dropped = vae.config.token_drop * vae.temporal_compression_ratio
    frames = _Sizes(2 * chunk - dropped if dropped else chunk, chunk)
    return _usual(vae)._replace(frames=frames, pixels=IMAGENET)


def _vidtok(vae: Any) -> Convention:
    stride = vae.temporal_compression_ratio
    convention = _causal(stride, 2 ** len(vae.encoder.spatial_ds))
    if vae.config.is_causal:
        return convention._replace(lead_in=stride - 1)
    chunk = vae.num_sample_frames_batch_size
    return convention._replace(frames=_Sizes(chunk, chunk))


OWN_CONVENTIONS: dict[str, Callable[[Any], Convention]] = {
    "AutoencoderKLAllegro": _allegro,
    "AutoencoderKLCogVideoX": _cogvideox,
    "AutoencoderKLKVAEVideo": _kvae,
    "AutoencoderKLMiniMaxH3": _minimax,
    "AutoencoderVidTok": _vidtok,
}


def convention_of(vae: Any) -> Convention:
    return OWN_CONVENTIONS.get(type(vae).__name__, _usual)(vae)
