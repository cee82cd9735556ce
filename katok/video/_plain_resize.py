"""The resize of the authors' release, for scores that are to stand beside the paper's."""

import torch.nn.functional as F
from torch import Tensor

from ._source import Size


def plain_resize(frame: Tensor, size: Size) -> Tensor:
    """Crops the centre of uint8 (3, H, W), and resizes it bicubically with no antialiasing.

    Returns float (3, *size) in [-1, 1]. As in their code, it is not rounded to 8 bits.
    """
    _, height, width = frame.shape
    aspect = size[1] / size[0]
    if width / height > aspect:
        columns = max(1, round(height * aspect))
        centre = frame.narrow(2, (width - columns) // 2, columns)
    else:
        rows = max(1, round(width / aspect))
        centre = frame.narrow(1, (height - rows) // 2, rows)

    picture = centre.float() / 255
    if picture.shape[1:] != size:
        picture = F.interpolate(picture[None], size, mode="bicubic", align_corners=False)[0]
    return (2 * picture - 1).clamp_(-1, 1)
