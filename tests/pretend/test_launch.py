"""The short way to a compiled kernel gives its binary what Triton's own launch would."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pytest
import torch

pytestmark = pytest.mark.slow


def observe():
    """Runs in a process that does not interpret. Gives, for each scene, the launches that reached the driver."""
    import triton

    import katok_kernels as K
    from bench.pretend import idle_driver
    from katok_kernels import _launch
    from katok_kernels.gelu._triton import gelu_kernel

    launches = []
    scenes = {}

    def listen(name, programs, y, z, stream, function, packed, metadata, enter, leave, *arguments):
        plain = [tuple(x.shape) if torch.is_tensor(x) else x for x in arguments]
        launches.append(
            {"short": metadata is None, "call": (name, programs, stream, packed, plain)}
        )

    @contextlib.contextmanager
    def scene(name):
        yield
        scenes[name] = launches.copy()
        launches.clear()

    x = torch.ones(3, 32)
    configs = tuple(triton.Config({"BLOCK": block}) for block in (32, 16))

    def tuned():
        _launch.launch(
            gelu_kernel, lambda settings: 96 // settings["BLOCK"], x, 32, None, x, offer=lambda _: configs, CHANNELS=32
        )  # fmt: skip

    with idle_driver(listen) as driver:
        with scene("repeated"):
            for rows in (3, 3, 5):
                K.gelu(torch.ones(rows, 32), backend="triton")
        with scene("specialised"):
            K.gelu(torch.ones(97)[1:].view(3, 32), backend="triton")
            K.gelu(torch.ones(3, 33)[:, :32], backend="triton")
            K.gelu(x.half(), backend="triton")
        with (
            scene("profiled"),
            mock.patch.object(triton.knobs.runtime.launch_enter_hook, "calls", [print]),
        ):
            K.gelu(x, backend="triton")

        times = iter((2.0, 1.0))
        driver.get_benchmarker = lambda: lambda run, quantiles: [next(times)] * 3
        with scene("tuned"):
            tuned()
            tuned()
        with (
            scene("deterministic"),
            mock.patch("torch.are_deterministic_algorithms_enabled", lambda: True),
        ):
            tuned()

        class Second(torch.Tensor):
            is_cuda = True
            device = torch.device("cuda", 1)
            get_device = staticmethod(lambda: 1)

        def enter(device):
            return mock.patch.object(driver, "device", device.index)

        with scene("second device"), mock.patch.object(torch.cuda, "device", enter):
            for _ in range(2):
                _launch.launch(
                    gelu_kernel, 3, x.as_subclass(Second), 32, None, x, CHANNELS=32, BLOCK=32
                )
    return scenes


@pytest.fixture(scope="module")
def scenes():
    pytest.importorskip("triton")
    with (
        pytest.MonkeyPatch.context() as patch,
        ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool,
    ):
        patch.delenv("TRITON_INTERPRET", raising=False)
        return pool.submit(observe).result()


def test_a_second_launch_is_short_and_the_same_as_the_first(scenes):
    first, second, longer = scenes["repeated"]
    assert [each["short"] for each in (first, second, longer)] == [False, True, True]
    assert second["call"] == first["call"]
    assert longer["call"][1] == 5


def test_another_alignment_stride_or_dtype_never_gets_the_known_binary(scenes):
    assert [each["short"] for each in scenes["specialised"]] == [False] * 3


def test_a_profiler_hears_of_every_launch(scenes):
    assert [each["short"] for each in scenes["profiled"]] == [False]


def test_the_autotuners_choice_is_kept_except_in_deterministic_mode(scenes):
    assert [(each["short"], each["call"][1]) for each in scenes["tuned"]] == [(False, 6), (True, 6)]
    assert [each["call"][1] for each in scenes["deterministic"]] == [3]


def test_a_launch_goes_to_its_tensors_device(scenes):
    found = [(each["short"], each["call"][2]) for each in scenes["second device"]]
    assert found == [(False, 1), (True, 1)]
