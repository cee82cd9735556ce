import warnings

import pytest
import torch
import torch.nn.functional as F

from tests.support import write_clip

NAMES = ("=1+1.mp4", "<script>alert(1)<.mp4", "a \"quoted\", 'name'.mp4")


class VideoFeatures(torch.nn.Module):
    """Called as the field's I3D file is, with the same checks on its input."""

    def forward(
        self,
        x: torch.Tensor,
        rescale: bool = False,
        resize: bool = False,
        return_features: bool = False,
    ):
        assert (
            rescale
            and resize
            and return_features
            and x.shape[1] == 3
            and x.shape[2] >= 10
            and x.is_floating_point()
        )
        return F.adaptive_avg_pool3d(x, (2, 2, 2)).flatten(1)


class ImageFeatures(torch.nn.Module):
    def forward(self, x: torch.Tensor, return_features: bool = False):
        assert return_features and x.shape[1] == 3 and x.dtype == torch.uint8
        return F.adaptive_avg_pool2d(x.float(), (1, 1)).flatten(1)


@pytest.fixture(scope="session")
def scripted(tmp_path_factory):
    """A folder with i3d.pt and inception.pt, in the real files' format."""
    folder = tmp_path_factory.mktemp("scripted")
    with warnings.catch_warnings(action="ignore"):
        for name, network in (("i3d", VideoFeatures()), ("inception", ImageFeatures())):
            torch.jit.script(network).save(folder / f"{name}.pt")
    return folder


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    """Three clips with awkward names, a short one, and one that is not video."""
    folder = tmp_path_factory.mktemp("clips")
    for name, frames in zip((*NAMES, "short.mp4"), (16, 40, 200, 3), strict=True):
        write_clip(folder / name, frames, 64)
    (folder / "corrupt.mp4").write_text("no")
    return folder
