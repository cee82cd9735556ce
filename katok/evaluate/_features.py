"""The feature networks of FVD and FID, from the field's standard TorchScript files."""

import hashlib
import warnings

import torch
from torch import Tensor

from .._base import InputError, one_line
from .._store import find_weights
from ..video import to_pixels

_KINDS = {
    "I3D": (
        "--i3d",
        "StyleGAN-V's i3d_torchscript.pt",
        {"rescale": True, "resize": True, "return_features": True},
    ),
    "Inception": (
        "--inception",
        "StyleGAN2-ADA's inception-2015-12-05.pt",
        {"return_features": True},
    ),
}
_I3D_MIN_FRAMES = 10  # the standard file is reported to need 9, and also to need 10
_PROBE_FRAMES = {"I3D": 16, "Inception": 1}


class FeatureNetwork:
    """I3D or Inception. A TorchScript file is a program, so take it only from a source that you trust."""

    def __init__(self, kind: str, source: str | None, device: torch.device) -> None:
        option, file, self._options = _KINDS[kind]
        how = f"download {file}, and give its path or its hub id (REPO:FILE) as {option}"
        path = find_weights(source, kind, how)
        self._kind = kind
        self._device = device
        try:
            with warnings.catch_warnings(), path.open("rb") as opened:
                # TorchScript is deprecated, but the standard files come no other way.
                warnings.simplefilter("ignore")
                self.digest = hashlib.file_digest(opened, "sha256").hexdigest()
                opened.seek(0)
                self._network = torch.jit.load(opened, map_location=device).eval()
            self(torch.zeros(3, _PROBE_FRAMES[kind], 32, 32, dtype=torch.uint8))
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, torch.jit.Error) as error:
            raise InputError(f"{path} is not {file} ({one_line(error)[:120]}): {how}") from error

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Tensor:
        """Gives the features of a clip (3, T, H, W), on the host: one row from I3D, and one a frame from Inception."""
        pixels = to_pixels(pixels.to(self._device))
        batch = pixels[None].float() if self._kind == "I3D" else pixels.transpose(0, 1)
        # The optimiser gains little here, and can break a sound program.
        with torch.jit.optimized_execution(False):
            return self._network(batch.contiguous(), **self._options).float().cpu()


def check_frames_for_fvd(frames: int) -> None:
    if frames < _I3D_MIN_FRAMES:
        raise InputError(f"FVD needs clips of at least {_I3D_MIN_FRAMES} frames, not {frames}")
