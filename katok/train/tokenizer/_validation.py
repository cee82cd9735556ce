"""Validation of a tokenizer with hard masks."""

import torch

from ..._base import InputError, Ranks, warn
from ...data import DataConfig, load_all
from ...tokenizer import KATok, pixel_mask
from ...video import Selection, above, beside, masked, psnr, to_float, to_pixels
from .._recipe import Validation

_PICTURED = 4


class HeldOutClips:
    """This rank's share of the validation clips, read once, before training."""

    def __init__(self, data: DataConfig, ranks: Ranks) -> None:
        clips = data.clips_at(str(data.validation), ranks).clips
        spacing = max(1, len(clips) // data.validation_clips)
        clips = clips[::spacing][: data.validation_clips]
        frames, height, width = data.validation_shape or data.shapes[0]
        selection = Selection((height, width), frames, stride=data.stride)
        loaded = list(load_all(clips[ranks.rank :: ranks.size], selection))

        self._ranks = ranks
        self._clips = [run for item in loaded for run in item.runs]
        if not ranks.any(bool(self._clips)):
            raise InputError(f"{data.validation} has no usable clip of {frames} frames")
        for item in loaded:
            if item.problem:
                warn(f"skipped a validation clip: {item.problem}")

    def score(self, model: KATok) -> Validation:
        """Gives the means over all ranks' clips, and a picture of the last frame of this rank's first few."""
        scores = []
        pictures: list[torch.Tensor] = []
        for pixels in self._clips:
            video = to_float(pixels[None].to(model.device))
            reconstruction, tokens = model.reconstruct(video)
            scores.append((float(psnr(reconstruction, video)), float(tokens.counts)))
            if len(pictures) < _PICTURED:
                kept = masked(pixels, pixel_mask(tokens.mask[0], model.config.patch))
                pictures.append(beside(pixels, kept, to_pixels(reconstruction[0]))[:, -1:])

        everyones = [score for share in self._ranks.gather(scores) for score in share]
        mean_psnr, mean_tokens = torch.tensor(everyones).mean(0).tolist()
        return Validation(
            {"psnr": mean_psnr, "tokens": mean_tokens}, above(*pictures) if pictures else None
        )
