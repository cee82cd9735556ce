"""`katok info --check`, the hint at bf16, and a back end that has only attention."""

import json

import pytest
import torch

import katok_kernels as K
from katok._base import _devices
from katok_kernels import _backends
from katok_kernels.attention import _libraries
from katok_kernels.diagnosis import _agreement, _speed
from katok_kernels.diagnosis._cases import Sizes
from katok_kernels.gelu import _cpu as gelu_kernel
from tests.kernels import stand_ins
from tests.support import katok, small_tokenizer, write_clip
from tests.train.runs import tokenizer_settings


@pytest.fixture(autouse=True)
def small(monkeypatch):
    sizes = dict.fromkeys(("cpu", "cuda"), Sizes(1, 20, 2, 2, 12))
    monkeypatch.setattr(_agreement, "_SIZES", sizes)
    monkeypatch.setattr(_speed, "_SIZES", sizes)
    monkeypatch.setattr(_speed, "_SECONDS", 0)


def make_available(monkeypatch, backend):
    status = _backends._status
    monkeypatch.setattr(
        _backends,
        "_status",
        lambda name: K.BackendStatus(True, "") if name == backend else status(name),
    )


def test_the_check_runs_every_op_both_ways_and_times_it():
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        result = katok("info", "--check", "--json", "--device", "cpu").json()
    assert result["failed"] == 0
    assert {(row["backend"], row["dtype"]) for row in result["checks"]} == {
        ("cpu", "float32"),
        ("cpu", "bfloat16"),
    }
    assert all(row["backward_error"] <= row["allowed"] for row in result["checks"])
    assert all(row["forward_ms"] and row["with_backward_ms"] for row in result["timings"])
    assert {row["backend"] for row in result["timings"]} == {"cpu", "reference"}

    registered = {
        name for name in torch._C._dispatch_get_all_op_names() if name.startswith("katok::")
    }
    missed = registered - {event.name for event in profile.events()}
    drop_in = {
        "katok::masked_attention",
        "katok::masked_attention_backward",
    }  # these only call others
    assert missed == drop_in


def scaled(kernel, factor):
    return lambda *arguments: kernel(*arguments) * factor


def crashing(*_):
    raise RuntimeError("an illegal\nmemory access")


@pytest.mark.parametrize(
    ("name", "fault", "words"),
    [
        ("forward", lambda kernel: scaled(kernel, 1.001), "differs"),
        ("backward", lambda kernel: scaled(kernel, 1.001), "differs"),
        ("backward", lambda kernel: scaled(kernel, torch.nan), "not finite"),
        ("forward", lambda kernel: crashing, "illegal memory access"),
    ],
)
def test_a_wrong_kernel_fails_the_check_and_the_rest_are_still_checked(
    name, fault, words, monkeypatch
):
    monkeypatch.setattr(gelu_kernel, name, fault(getattr(gelu_kernel, name)))
    outcome = katok("info", "--check", "--json", "--device", "cpu", "--dtype", "fp32")
    outcome.refused("gelu", "'cpu'", words)
    checks = json.loads(outcome.out, parse_constant=pytest.fail)["checks"]
    assert [row["op"] for row in checks if row["problem"]] == ["gelu"]
    assert checks[-1]["op"] != "gelu"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--check tiny", "no path"),
        ("--dtype bf16", "for --check"),
        ("--check --backend nothing", "must be one of"),
        ("--check --device meta", "cpu or cuda"),
        ("--check --device cpu --backend torch", "'torch'"),
    ],
)
def test_a_check_that_cannot_run_is_refused(arguments, words):
    katok("info", *arguments.split()).refused(words)


@pytest.mark.slow
def test_the_check_runs_on_a_gpu_with_each_back_end_that_takes_the_dtype(pretend_gpu, monkeypatch):
    stand_ins.install_flash(monkeypatch, 3)
    monkeypatch.setattr(_libraries, "flash_version", lambda: 3)
    make_available(monkeypatch, "flash_attn")
    outcome = katok("info", "--check")
    assert outcome.status == 0, outcome.err
    rows = [" ".join(line.split()) for line in outcome.out.splitlines()]
    for start in (
        "attention triton float32",
        "gelu triton bfloat16",
        "attention flash_attn bfloat16",
    ):
        assert any(row.startswith(start) for row in rows), start
    assert not any("flash_attn float32" in row for row in rows)
    assert "timed in bfloat16" in rows
    assert pretend_gpu.launches["attention_backward_keys"]


@pytest.fixture
def reconstruct(tmp_path):
    small_tokenizer().save_pretrained(tmp_path / "model")
    files = (write_clip(tmp_path / "in.mp4", 8), "-o", tmp_path / "out.mp4")
    return lambda *more: katok(
        "reconstruct", *files, "--model", tmp_path / "model", "--json", *more
    )


def test_float32_on_a_gpu_gets_one_hint_on_standard_error(pretend_gpu, reconstruct, monkeypatch):
    _devices._hint_once.cache_clear()
    assert "hint" not in reconstruct("--dtype", "bf16").err
    assert "hint" not in reconstruct("--device", "cpu").err
    with monkeypatch.context() as patch:
        patch.setenv("RANK", "1")
        _devices.hint_at_bf16(torch.device("cuda"), torch.float32, "--dtype bf16")
    outcome = reconstruct()
    assert outcome.json()["backend"] == "triton"
    assert outcome.err.count("bf16 is far faster; use --dtype bf16") == 1
    assert "hint" not in reconstruct().err


@pytest.fixture
def torch_backend(monkeypatch):
    """Lets PyTorch's `varlen_attn` take CPU tensors, and gives the passes that it ran."""
    make_available(monkeypatch, "torch")
    mismatch = _backends._mismatch
    monkeypatch.setattr(
        _backends,
        "_mismatch",
        lambda name, *rest: None if name == "torch" else mismatch(name, *rest),
    )
    with stand_ins.torch_flash_on_the_cpu() as ran:
        yield ran


def test_the_torch_back_end_reconstructs_in_bf16_and_refuses_float32(torch_backend, reconstruct):
    options = ("--device", "cpu", "--tokens", 20)
    found = reconstruct(*options, "--dtype", "bf16", "--backend", "torch").json()
    assert (found["backend"], set(torch_backend)) == ("torch", {"flash forward"})
    assert found["psnr"] == pytest.approx(reconstruct(*options).json()["psnr"], abs=0.1)
    reconstruct(*options, "--backend", "torch").refused("'torch'", "use bfloat16")


@pytest.mark.slow
def test_the_torch_back_end_trains_and_runs_the_bundled_models(torch_backend, tmp_path):
    options = ("--device", "cpu", "--dtype", "bf16", "--backend", "torch", "--json")
    clip = write_clip(tmp_path / "in.mp4", 16, 64)
    assert (
        katok("reconstruct", clip, "-o", tmp_path / "out.mp4", *options).json()["backend"]
        == "torch"
    )
    steps = ("--solver", "euler", "--steps", 1)
    assert (
        katok("sample", "-o", tmp_path / "samples", *steps, *options).json()["backend"] == "torch"
    )

    settings = tokenizer_settings(
        tmp_path / "run", None, "precision=bf16", "backend=torch", "steps=1"
    )
    outcome = katok("train", "stage1", *settings, "batch=1", "max_skipped_steps=1")
    assert outcome.status == 0, outcome.err
    assert "flash backward" in torch_backend
