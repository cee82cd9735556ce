"""`pytest -m gpu` runs these tests on a real device. Elsewhere most also run, smaller, on the pretend one."""

import pytest


@pytest.fixture(
    params=[
        pytest.param("real", marks=pytest.mark.gpu),
        pytest.param("pretend", marks=pytest.mark.slow),
    ]
)
def gpu(request):
    """Which kind of device "cuda" is."""
    if request.param == "pretend":
        request.getfixturevalue("pretend_gpu")
    return request.param
