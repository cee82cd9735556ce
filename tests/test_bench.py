"""The harness works. Speed itself is never tested."""

import dataclasses
import importlib.util
import itertools
import math
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from bench import attention, harness, meters, models, node, ops, report, results
from bench.cpu_peers import add_prepared
from bench.harness import Entry, Work, compare, exit_if_failed
from bench.meters import GpuMeter
from bench.ops import paper_lengths
from bench.page import relative_times
from bench.settings import SETTINGS
from katok._base._ranks import Ranks
from katok_kernels import varlen_attention
from katok_kernels.attention import _external
from tests.kernels import stand_ins
from tests.support import ROOT

CPU = Ranks(torch.device("cpu"))


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    """A garbage collection, or a pause between timings, takes longer than these tests' work."""
    monkeypatch.setattr(meters, "gc", SimpleNamespace(collect=lambda: None))
    monkeypatch.setattr(harness, "_SETTLING_SECONDS", 0)


def test_contenders_take_turns_and_one_that_cannot_run_is_listed():
    calls = []

    def contender(name):
        return lambda: lambda: calls.append(name) or torch.ones(3)

    work = Work(
        "work",
        {
            "katok": contender("a"),
            "absent": lambda: __import__("no_such_peer"),
            "peer": contender("b"),
        },
        items=2,
    )
    ours, absent, peer = compare(work, CPU, torch.float32, 3)
    assert "".join(calls).startswith("ab" + "ba" * 3)
    assert (ours.rounds, peer.rate) == (3, 2 / peer.seconds)
    assert "absent did not run: No module named 'no_such_peer'" in report.table(
        [ours, peer, absent]
    )


def giving(value, good_calls=math.inf):
    """A contender that gives this value, and raises after that many calls."""
    calls = itertools.count()

    def run():
        if next(calls) >= good_calls:
            raise RuntimeError("an illegal memory access")
        return value * torch.ones(3)

    return lambda: run


@pytest.mark.parametrize(
    ("contenders", "failed", "words"),
    [
        ({"katok": giving(1), "bad": giving(1.01)}, "bad", "is off by 1.0e-02"),
        ({"katok": giving(1), "bad": giving(torch.nan)}, "bad", "is off by nan"),
        ({"katok": giving(1), "bad": giving(1, 2)}, "bad", "illegal"),
        ({"katok": giving(1, 0)}, "katok", "illegal"),
        ({"katok": giving(1), "katok, compiled": giving(1, 0)}, "katok, compiled", "illegal"),
    ],
)
def test_a_row_that_fails_is_reported_with_no_time_and_the_others_go_on(contenders, failed, words):
    entries = compare(Work("work", contenders | {"good": giving(1)}), CPU, torch.float32, 3)
    assert [(each.contender, each.seconds) for each in entries if each.failed] == [(failed, None)]
    assert entries[-1].rounds == 3
    table = report.table(entries)
    assert re.search(rf"\*\*{failed} FAILED\*\* on work: .*{words}", table)
    assert "| good |" in table
    with pytest.raises(SystemExit, match=r"1 of \d rows failed"):
        exit_if_failed(entries)


def test_a_failure_on_another_rank_takes_the_contender_out_here_too():
    class Pair(Ranks):
        def gather(self, value):
            return [value, value or ("out of memory", True)]

    (entry,) = compare(Work("work", {"katok": giving(1)}), Pair(CPU.device), torch.float32, 1)
    assert (entry.unavailable, entry.failed, entry.seconds) == ("out of memory", True, None)


def test_the_plot_has_every_work_that_has_a_peer():
    times = {
        "op, 1,024×64, forward": (2, 1),
        "op, 1,024×64, forward and backward": (2, 8, 4),
        "alone": (1,),
    }
    entries = [
        Entry(work, "any", seconds=seconds) for work, each in times.items() for seconds in each
    ]
    assert report.best_ratios(entries) == [("op, forward", 0.5), ("op, forward and backward", 2)]


def test_one_machines_figures_never_replace_anothers():
    def measured(hardware, seconds):
        machine = {"hardware": hardware, "dtype": "float32", "versions": {}}
        return results.Results(
            machine, 1e9, (Entry("work", "katok", 1, None, seconds, seconds, seconds),)
        )

    _, first, second = report.describe(
        [measured("A", 3), measured("B", 5), measured("A", 7)]
    ).split("### ")
    assert ("7 s" in first, "3 s" in first, "5 s" in second) == (True, False, True)

    def page(*found):
        return f"before\n<!-- results -->\n{report.describe(list(found))}\n<!-- end -->\nafter"

    rewritten = report.with_sections(
        page(measured("A", 3), measured("B", 5)), report.describe([measured("B", 7)])
    )
    assert rewritten == page(measured("B", 7), measured("A", 3))


def test_only_the_work_that_was_run_is_replaced_in_the_docs():
    def described(*entries):
        machine = {"hardware": "A", "dtype": "float32", "versions": {}}
        return report.describe([results.Results(machine, 1e9, entries)])

    def timed(work, **seconds):
        return [Entry(work, name, seconds=each) for name, each in seconds.items()]

    absent = [Entry("first", name, unavailable="not installed") for name in ("new", "never")]
    old = described(*timed("first", katok=1, old=2), *absent, *timed("second", katok=1, old=3))
    fresh = described(*timed("third", katok=2, old=1), *timed("first", katok=1, new=4))
    page = f"<!-- results -->\n{old}\n<!-- end -->"
    merged = report.with_sections(page, fresh)
    assert report.best_ratios(relative_times(merged)) == [
        ("first", 4),
        ("second", 3),
        ("third", 0.5),
    ]
    assert ("never did not run" in merged, "new did not run" in merged) == (True, False)
    assert report.with_sections(page, fresh, whole=True) == page.replace(old, fresh)

    manual = (ROOT / "docs/performance.md").read_text()
    assert report.with_sections(manual, "") == manual


@pytest.mark.parametrize("queries", [1, 9])
def test_the_cpu_peers_agree_with_us_on_attention(queries, monkeypatch):
    monkeypatch.setattr(harness, "seconds_a_call", lambda *_: 1.0)
    monkeypatch.setattr(harness, "matmul_rate", lambda *_: 1e12)
    work = attention.dense_work(attention.Shape("attention", 2, queries, 9, 2, 8))
    entries = {entry.contender: entry for entry in compare(work, CPU, torch.float32, 1)}
    for name, package in (("OpenVINO", "openvino"), ("ONNX Runtime", "onnxruntime")):
        entry = entries.pop(name)
        assert not entry.failed
        assert bool(entry.seconds) == bool(importlib.util.find_spec(package)), entry.unavailable
    assert [entry.seconds for entry in entries.values()] == [1.0] * 5

    add_prepared(work, "wrong", lambda: (work.contenders["katok"](), torch.neg))
    work.keep_only(["wrong"])
    assert [entry.failed for entry in compare(work, CPU, torch.float32, 1)] == [False, True]


def test_the_lengths_are_the_papers():
    lengths = paper_lengths(32)
    assert (lengths.min(), lengths.max(), lengths.float().mean().round()) == (200, 514, 366)


class NVMLError(Exception):
    pass


def unsupported(*_):
    raise NVMLError("Not Supported")


@pytest.fixture
def nvml(monkeypatch):
    """Each reading of the energy counter is 8 joules above the last."""
    millijoules = itertools.count(1000, 8000)
    library = SimpleNamespace(
        NVMLError=NVMLError,
        NVML_CLOCK_SM=1,
        nvmlInit=lambda: None,
        nvmlDeviceGetHandleByUUID={"GPU-pretend": "handle"}.__getitem__,
        nvmlDeviceGetTotalEnergyConsumption=lambda handle: next(millijoules),
        nvmlDeviceGetPowerUsage=lambda handle: 650_000,
        nvmlDeviceGetClockInfo=lambda handle, clock: 1980,
        nvmlDeviceGetUtilizationRates=lambda handle: SimpleNamespace(gpu=97),
    )
    monkeypatch.setitem(sys.modules, "pynvml", library)
    return library


def test_on_a_gpu_events_enclose_many_calls_and_each_contender_is_metered_alone(
    pretend_gpu, nvml, monkeypatch
):
    log = []
    monkeypatch.setattr(torch.cuda.Event, "record", lambda _: log.append("|"))
    monkeypatch.setattr(
        torch.cuda.Event, "elapsed_time", lambda *_: 125.0 * len("".join(log).split("|")[-2])
    )
    energy = nvml.nvmlDeviceGetTotalEnergyConsumption
    nvml.nvmlDeviceGetTotalEnergyConsumption = lambda gpu: log.append("J") or energy(gpu)
    contenders = {name: lambda name=name: lambda: log.append(name) or [] for name in "ab"}

    ours, _ = compare(
        Work("work", contenders, items=4), Ranks(torch.device("cuda", 0)), torch.float32, 2
    )
    assert "".join(log) == "ab|a||b|" + "|bb||aa|" * 2 + f"J|{'a' * 24}|JJ|{'b' * 24}|J"
    assert (ours.seconds, ours.calls) == (0.125, 2)
    readings = {"watts": 650, "clock_mhz": 1980, "utilisation": 97, "joules_an_item": 8 / 24 / 4}
    assert ours.gpu == readings


def test_the_gpu_meter_survives_a_missing_sensor_driver_or_package(pretend_gpu, nvml, monkeypatch):
    def readings():
        with GpuMeter(torch.device("cuda", 0)) as meter:
            pass
        return set(meter.summary(1, 0))

    assert "joules_a_call" in readings()
    nvml.nvmlDeviceGetTotalEnergyConsumption = nvml.nvmlDeviceGetUtilizationRates = unsupported
    assert readings() == {"watts", "clock_mhz"}
    nvml.nvmlInit = unsupported
    with pytest.warns(UserWarning, match="Not Supported"):
        assert not readings()
    monkeypatch.setitem(sys.modules, "pynvml", None)
    with pytest.warns(UserWarning, match="pynvml"):
        assert not readings()


@pytest.fixture
def brief(pretend_gpu, nvml, monkeypatch):
    """The pretend GPU, with one call in each timing and no large matmul."""
    monkeypatch.setattr(harness, "TIMING_SECONDS", 1e-9)
    monkeypatch.setattr(harness, "METER_SECONDS", 1e-9)
    monkeypatch.setattr(harness, "matmul_rate", lambda *_: 1e12)
    monkeypatch.setattr(results, "_matmul_flops", lambda *_: 1e12)
    return pretend_gpu


@pytest.mark.slow
def test_the_op_benchmarks_run_on_a_gpu_and_call_the_peers_directly(brief, monkeypatch):
    stand_ins.install_flash(monkeypatch, 2, 3, 4)
    stand_ins.install_xformers(monkeypatch)
    monkeypatch.setattr(_external, "attend", None)
    device = torch.device("cuda", 0)
    shapes = ops.Shapes(device, torch.bfloat16, 1, 20, 2, 3, 12)
    needs_a_real_gpu = ("torch.compile", "FlexAttention", "cuDNN", "varlen_attn")
    entries = []
    for work in (work for family in ops.FAMILIES.values() for work in family(shapes)):
        for name in [name for name in work.contenders if name.startswith(needs_a_real_gpu)]:
            del work.contenders[name]
        entries += compare(work, Ranks(device), shapes.dtype, 1)
    assert [entry for entry in entries if entry.unavailable] == []
    peers = {
        "FlashAttention-2",
        "FlashAttention-3",
        "FlashAttention-4 with the KV trick",
        "xformers",
    }
    assert peers <= {entry.contender for entry in entries}


@pytest.mark.slow
def test_the_model_benchmarks_run_on_a_gpu(brief, monkeypatch, tmp_path):
    """tests/pretend runs the stages' frozen networks and the commands there."""
    small = dataclasses.replace(SETTINGS["small"], dtype=torch.bfloat16, clips=1, videos=2)
    monkeypatch.setitem(SETTINGS, "small", small)
    monkeypatch.setattr(models, "gc", meters.gc)
    monkeypatch.setattr("torch.nn.attention.varlen.varlen_attn", varlen_attention)
    monkeypatch.setattr(harness, "seconds_a_call", lambda *_: 1.0)  # so each contender runs once
    groups = tuple(name for name in models.USUAL_GROUPS if name not in ("stages", "commands"))
    models.main(models.Arguments("small", groups, output=tmp_path / "models.json"))
    entries = results.load(tmp_path / "models.json").entries
    assert [entry for entry in entries if entry.unavailable] == []
    assert len({entry.work for entry in entries}) == 10
    assert all(entry.gpu["watts"] for entry in entries)
    assert "katok, no CUDA graph" in {entry.contender for entry in entries}
    (dopri5,) = (entry for entry in entries if "dopri5" in entry.work)
    assert re.fullmatch(r"\d+ guided evaluations and \d+ of the prior", dopri5.note)


def test_the_node_command_goes_on_after_a_step_fails(monkeypatch, tmp_path):
    stale = tmp_path / "sampling-1.json"
    stale.write_text("an earlier run's")
    commands = []

    def run(command, **_):
        commands.append(" ".join(command))
        return SimpleNamespace(returncode=-11 if str(stale) in command else 0)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(node.subprocess, "run", run)
    with pytest.raises(SystemExit, match="1 step"):
        node.main(node.Arguments(output=tmp_path))
    assert commands[1].endswith("-m gpu tests")
    assert commands[-1].endswith("commands-2.json --only commands")
    assert re.search("FAILED.* status -11.* --only sampling", (tmp_path / "report.md").read_text())


@pytest.mark.slow
@pytest.mark.longest
def test_the_node_command_runs_at_its_small_setting(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "bench.node", "--small", "--output", tmp_path],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "15.71 videos/s" in done.stdout
    entries = results.load(sorted(tmp_path.glob("models-*.json"))[-1]).entries
    assert len({entry.work for entry in entries}) == 16
    assert [entry for entry in entries if entry.unavailable] == []
    assert {"katok, in bfloat16", "plain, packed"} <= {entry.contender for entry in entries}
    assert report.plot(entries).startswith(b"\x89PNG")
