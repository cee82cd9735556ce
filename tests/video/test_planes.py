"""Converting to planes is only a quicker way to the same levels."""

import av
import numpy as np
import pytest

from katok.video import _display


def noise(layout, height, width):
    frame = av.VideoFrame(width, height, layout)
    random = np.random.default_rng(0)
    levels, dtype = (1024, np.uint16) if "10" in layout else (256, np.uint8)
    for plane in frame.planes:
        count = plane.buffer_size // np.dtype(dtype).itemsize
        plane.update(random.integers(levels, size=count, dtype=dtype).tobytes())
    return frame


@pytest.mark.parametrize("layout", _display._COMMON_YUV)
@pytest.mark.parametrize("stored", [(64, 96), (37, 51), (4, 6)], ids=str)
def test_planes_hold_the_levels_of_packed_pixels(layout, stored, monkeypatch):
    def shown():
        display = _display.Display(noise(layout, *stored), 1.0, None, may_pad=False)
        sizes = (stored, (17, 23), (128, 200))
        return [display.show(noise(layout, *stored), size) for size in sizes]

    found = shown()
    assert found[0].flags.c_contiguous == (stored == (4, 6))
    monkeypatch.setattr(_display, "_COMMON_YUV", ())
    assert all(map(np.array_equal, found, shown()))
