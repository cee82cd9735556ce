import os

import pytest
import torch
from hypothesis import HealthCheck, settings

# Both must be set before Triton and the hub client are imported. No test may download anything.
os.environ["HF_HUB_OFFLINE"] = "1"
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

pytest.register_assert_rewrite("tests.support", "tests.kernels.support", "tests.train.runs")
settings.register_profile(
    "katok",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("katok")


def pytest_collection_modifyitems(config, items):
    """Leaves out the tests that need a GPU where there is none, so that a skip means something."""
    # The longest go first, or one worker would be left with them while the others idle.
    items.sort(key=lambda item: not item.get_closest_marker("longest"))
    if torch.cuda.is_available():
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("gpu")])
    items[:] = [item for item in items if not item.get_closest_marker("gpu")]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def indexes_stay_out_of_the_home_folder(tmp_path_factory):
    os.environ["KATOK_INDEX_DIR"] = str(tmp_path_factory.mktemp("indexes"))


@pytest.fixture(scope="session")
def frozen_networks(tmp_path_factory):
    """The real architectures, with seeded weights, saved in their real formats."""
    from tests.support import save_frozen_networks

    return save_frozen_networks(tmp_path_factory.mktemp("frozen"))


@pytest.fixture
def pretend_gpu():
    """One pretend CUDA device for the whole test. Gives the ledger of its launches and waits."""
    from bench import pretend

    if torch.cuda.is_available():
        pytest.skip("there is a real GPU")
    pytest.importorskip("triton")
    with pretend.pretend_gpu() as ledger:
        yield ledger


@pytest.fixture
def chip(monkeypatch):
    """`chip("amx_bf16")` has the processor report these features, and no other half-precision arithmetic."""
    real = torch.cpu.get_capabilities()
    others = {
        name: value for name, value in real.items() if "f16" not in name and "fp16" not in name
    }

    def report(*features):
        monkeypatch.setattr(
            torch.cpu, "get_capabilities", lambda: others | dict.fromkeys(features, True)
        )

    return report


@pytest.fixture
def fast_matmul(monkeypatch):
    """Our matmul is used on any build, as it is on those where it is fast."""
    monkeypatch.setattr("katok_kernels.linear._op.kernel_is_fast", lambda: True)
