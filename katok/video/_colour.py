"""HDR and wide-gamut pictures as SDR in BT.709 primaries. Constants are from ITU-R BT.2100 and BT.2408."""

import numpy as np
import torch
from torch import Tensor

from ._source import Frame

PQ, HLG = 16, 18  # transfer characteristics, as H.273 numbers them
_BT2020, _DISPLAY_P3 = 9, 12  # colour primaries, likewise
_TO_BT709 = {
    _BT2020: ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187)),
    _DISPLAY_P3: ((1.2249, -0.2249, 0.0), (-0.0421, 1.0421, 0.0), (-0.0196, -0.0786, 1.0982)),
}
_REFERENCE_WHITE = 203.0  # nits
_GAMMA = 2.4
_KNEE = 0.5  # of reference white; below it, light is left as it is


def needs_mapping(transfer: int, primaries: int) -> bool:
    return transfer in (PQ, HLG) or primaries in _TO_BT709


def to_sdr(rgb48: np.ndarray, transfer: int, primaries: int) -> Frame:
    """uint16 (H, W, 3), as the file encodes light -> uint8."""
    signal = torch.from_numpy(rgb48.astype(np.float32)) / 65535
    if transfer in (PQ, HLG):
        light = (_pq_nits(signal) if transfer == PQ else _hlg_nits(signal)) / _REFERENCE_WHITE
        light = _roll_off(_in_bt709(light, _BT2020 if primaries == 2 else primaries))  # 2 is untagged
    else:
        light = _in_bt709(signal**_GAMMA, primaries)
    return (light.clamp(0, 1) ** (1 / _GAMMA) * 255).round().byte().numpy()


def _pq_nits(signal: Tensor) -> Tensor:
    root = signal ** (1 / 78.84375)
    return 10000 * ((root - 0.8359375).clamp_min(0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125)


def _hlg_nits(signal: Tensor) -> Tensor:
    """On a display of 1,000 nits."""
    scene = torch.where(signal <= 0.5, signal**2 / 3, (torch.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    luminance = scene @ torch.tensor([0.2627, 0.6780, 0.0593])
    return 1000 * scene * luminance[..., None] ** 0.2


def _in_bt709(light: Tensor, primaries: int) -> Tensor:
    return (light @ torch.tensor(_TO_BT709[primaries]).T).clamp_min(0) if primaries in _TO_BT709 else light


def _roll_off(light: Tensor) -> Tensor:
    """Compresses highlights smoothly towards 1. All three channels take one factor, which keeps the hue."""
    peak = light.amax(-1, keepdim=True).clamp_min(_KNEE)
    over = (peak - _KNEE) / (1 - _KNEE)
    return light * (_KNEE + (1 - _KNEE) * over / (1 + over)) / peak
