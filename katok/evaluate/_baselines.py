"""Fixed-rate video VAEs from diffusers, as baselines."""

import contextlib
import functools
import importlib.util
import json
from types import ModuleType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._base import InputError, one_line, require, warn
from .._store import find_folder
from ..tokenizer import Triple
from ..video import to_float
from ._codecs import Coded
from ._vae_conventions import OWN_CONVENTIONS, convention_of

_HOW = "give --baseline a diffusers folder or hub id, of a video VAE or of a pipeline that has one"
_MIXED_PRECISION = "_keep_in_fp32_modules"


def _video_vae_class(diffusers: ModuleType, source: str, config: dict[str, Any]) -> Any:
    """Gives the class that a `config.json` names, if that is a video VAE."""
    name = config.get("_class_name")
    if not isinstance(name, str):
        raise InputError(f"{source} is not a model of diffusers: {_HOW}")
    kind: Any = getattr(diffusers, name, None)
    if kind is None:
        raise InputError(f"{source} holds {name}, which diffusers {diffusers.__version__} lacks")
    if not (hasattr(kind, "encode") and hasattr(kind, "decode")):
        raise InputError(f"{source} holds {name}, which is not a VAE: {_HOW}")
    if name in OWN_CONVENTIONS:  # known to be of video, and VidTok cannot be built without memory
        return kind
    try:
        with torch.device("meta"):
            encoder = kind.from_config(config).encoder
    except Exception as error:  # a constructor raises whatever a wrong value leads to
        raise _not_loaded(source, error) from error

    # Some image VAEs are cut down from video VAEs, and keep their 3D layers.
    if "Image" in name or not any(isinstance(layer, nn.Conv3d) for layer in encoder.modules()):
        raise InputError(f"{source} holds {name}, a VAE of images or sound, not of video: {_HOW}")
    return kind


def _not_loaded(source: str, error: Exception) -> InputError:
    cause = one_line(error)[:160]
    return InputError(f"{source} is not a VAE that diffusers loads ({cause}): {_HOW}")


def _load(source: str, dtype: torch.dtype) -> tuple[Any, torch.dtype]:
    """Gives the VAE, and the dtype that it runs in."""
    check = functools.partial(_video_vae_class, require("diffusers", "eval"), source)
    folder = find_folder(
        source,
        "baseline VAE",
        _HOW,
        stem="diffusion_pytorch_model",
        check=check,
        inside=("vae/", ""),
    )
    kind = check(json.loads((folder / "config.json").read_bytes()))
    has_accelerate = importlib.util.find_spec("accelerate") is not None
    if getattr(kind, _MIXED_PRECISION, None) and not has_accelerate:
        # diffusers cannot then keep some layers in float32, so all of them stay so.
        kind = type(kind.__name__, (kind,), {_MIXED_PRECISION: None})
        if dtype != torch.float32:
            warn(f"{kind.__name__} runs in float32; for {dtype}, pip install accelerate")
            dtype = torch.float32
    try:
        vae, report = kind.from_pretrained(
            folder,
            torch_dtype=dtype,
            low_cpu_mem_usage=has_accelerate,
            use_safetensors=True,
            local_files_only=True,
            output_loading_info=True,
        )
    except Exception as error:  # diffusers passes on the errors of several libraries
        raise _not_loaded(source, error) from error
    if report["missing_keys"]:
        raise InputError(f"{source} does not hold all the weights of a VAE: {_HOW}")
    return vae, dtype


class _PoolingInFloat32(TorchFunctionMode):
    """On the CPU, PyTorch has no half-precision 3D average pooling, which Cosmos uses."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is not F.avg_pool3d:
            return function(*args, **kwargs or {})
        return function(args[0].float(), *args[1:], **kwargs or {}).to(args[0].dtype)


class DiffusersVAE:
    """A video VAE from diffusers, in which each latent position counts as a token.

    A clip is padded to a shape that the VAE takes and scored on its own frames, as the paper does for OmniTokenizer.
    """

    def __init__(self, source: str, device: torch.device, dtype: torch.dtype) -> None:
        vae, self._dtype = _load(source, dtype)
        self._vae = vae.to(device).eval()
        self._name = type(self._vae).__name__
        self._convention = convention_of(self._vae)
        self._device = device
        mean, std = torch.tensor(self._convention.pixels).view(2, 3, 1, 1, 1).to(device)
        self._shift = 2 * mean - 1
        self._scale = 2 * std

    def padded(self, shape: Triple) -> Triple:
        """Gives the shape in which the VAE sees a clip of these frames, rows and columns."""
        convention = self._convention
        return (
            convention.frames.covering(shape[0]),
            convention.rows.covering(shape[1]),
            convention.columns.covering(shape[2]),
        )

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Coded:
        _, frames, height, width = pixels.shape
        shape = self.padded((frames, height, width))
        after = (0, shape[2] - width, 0, shape[1] - height)
        video = (to_float(pixels[None].to(self._device)) - self._shift) / self._scale
        video = F.pad(video, (*after, self._convention.lead_in, shape[0] - frames), "replicate")

        try:
            with _PoolingInFloat32() if video.device.type == "cpu" else contextlib.nullcontext():
                latents = self._encode(video.to(self._dtype))
                decoded = self._decode(latents)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, TypeError, AttributeError, AssertionError) as error:
            clip = f"a clip of {shape} in {self._dtype} on {self._device}"
            raise InputError(f"{self._name} fails on {clip}: {one_line(error)[:200]}") from error
        if decoded.shape[1:] != (3, *shape):  # cutting it to size could compare the wrong frames
            raise InputError(f"{self._name} gave {tuple(decoded.shape[2:])} for a clip of {shape}")

        restored = decoded[0, :, :frames, :height, :width].float() * self._scale + self._shift
        tokens = latents[0, 0].numel()
        return Coded(restored, tokens, max_tokens=tokens, channels=latents.shape[1])

    def _encode(self, video: Tensor) -> Tensor:
        """Gives the posterior's mean, or a discrete VAE's codes."""
        encoded = self._vae.encode(video)
        return encoded[0] if isinstance(encoded, tuple) else encoded.latent_dist.mode()

    def _decode(self, latents: Tensor) -> Tensor:
        # From 0.9.1 on, LTX's decoder also denoises. It is told that the latents are clean.
        options = {}
        if self._vae.config.get("timestep_conditioning"):
            options["temb"] = latents.new_zeros(1)

        # It draws noise too, which must not depend on the clips that this rank scored before.
        with torch.random.fork_rng([self._device] if self._device.type == "cuda" else []):
            torch.manual_seed(0)
            decoded = self._vae.decode(latents, **options)
        video = decoded if isinstance(decoded, Tensor) else decoded.sample
        return video.transpose(1, 2) if self._convention.frames_first else video
