"""Result files as a table and a plot: `python -m bench.report [--docs | --drop-in]`."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import torch
import tyro

from katok._base._files import write_text
from katok._base._ranks import Ranks
from katok._base._tables import aligned
from katok.evaluate import _plots

from . import results
from .harness import Entry, Work, compare, is_ours
from .page import relative_times, with_sections

_DOCS = Path(__file__).parents[1] / "docs"
DROP_IN_RESULTS = results.FOLDER / "drop-in" / "drop-in.json"


def _by_work(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        name = f"{entry.work}, {entry.devices} devices" if entry.devices > 1 else entry.work
        groups.setdefault(name, []).append(entry)
    return groups


def _time(entry: Entry) -> str:
    """The median, and half the range as a share of it."""
    units = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
    size, unit = next((each for each in units if entry.seconds >= 0.9995 * each[0]), units[-1])
    median = f"{entry.seconds / size:.3g} {unit}"
    if entry.rounds < 2:
        return median
    return f"{median} ±{(entry.slowest - entry.fastest) / 2 / entry.seconds:.0%}"


def _cells(work: str, entry: Entry, ours: Entry, is_first: bool) -> list[str]:
    rates = [f"{entry.rate:.3g} {entry.unit}"] if entry.rate else []
    rates += [f"{value:.4g} {name.replace('_', ' ')}" for name, value in entry.gpu.items()]
    rates += [entry.note] if entry.note else []
    has_ratio = entry is not ours and not ours.unavailable
    return [
        work if is_first else "",
        entry.contender if entry.comparable else f"{entry.contender} (other work)",
        _time(entry),
        f"{entry.seconds / ours.seconds:.2f}×" if has_ratio else "",
        ", ".join(rates),
        f"{entry.matmul_share:.0%}" if entry.matmul_share else "",
        "" if entry.peak_bytes is None else f"{entry.peak_bytes / 1e6:,.0f}",
    ]


def table(entries: Iterable[Entry]) -> str:
    """Markdown. A ratio above 1 means that katok is the faster."""
    header = ["Work", "Contender", "Time", "Ratio", "Rate", "Of matmul rate", "Peak MB"]
    rows = [header, ["---"] * len(header)]
    notes: list[str] = []
    for work, group in _by_work(entries).items():
        timed = [entry for entry in group if not entry.unavailable]
        rows += [_cells(work, entry, group[0], entry is timed[0]) for entry in timed]
        notes += [_why_untimed(work, entry) for entry in group if entry.unavailable]
    text = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([text, "", *dict.fromkeys(notes)]) if notes else text


def _why_untimed(work: str, entry: Entry) -> str:
    if entry.failed:
        return f"- **{entry.contender} FAILED** on {work}: {entry.unavailable}"
    return f"- {entry.contender} did not run: {entry.unavailable}"


def _best_peer(entries: list[Entry]) -> Entry | None:
    peers = [
        each for each in entries if each.seconds and each.comparable and not is_ours(each.contender)
    ]
    return min(peers, key=lambda peer: peer.seconds, default=None)


def best_ratios(entries: Iterable[Entry]) -> list[tuple[str, float]]:
    """Each work's name without its sizes, and its fastest peer's time over ours."""
    ratios = []
    for work, (ours, *peers) in _by_work(entries).items():
        if (best := _best_peer(peers)) and ours.seconds:
            label = ", ".join(
                part
                for part in work.split(", ")
                if not part[0].isdigit() or part.endswith("devices")
            )
            ratios.append((label, best.seconds / ours.seconds))
    return ratios


def compare_on_the_cpu(work: Work, rounds: int, *, in_other_processes: bool = False) -> list[Entry]:
    """Times the contenders in float32, and prints their table. Memory in other processes cannot be measured."""
    found = compare(work, Ranks(torch.device("cpu")), torch.float32, rounds)
    if in_other_processes:
        for entry in found:
            entry.peak_bytes = None
    print(table(found), end="\n\n", flush=True)
    return found


def against_the_best(entries: Iterable[Entry]) -> str:
    """A line for each work: katok beside its fastest peer."""
    lines = [["work", "katok", "of matmul rate", "best peer", "its time", "ratio"]]
    for work, (ours, *others) in _by_work(entries).items():
        best = _best_peer(others)
        if best and ours.seconds:
            share = f"{ours.matmul_share:.0%}" if ours.matmul_share else ""
            ratio = f"{best.seconds / ours.seconds:.2f}×"
            lines.append([work, _time(ours), share, best.contender, _time(best), ratio])
    return aligned(lines)


def plot(entries: Iterable[Entry]) -> bytes:
    labels, ratios = zip(*best_ratios(entries), strict=True)
    figure, (panel,) = _plots.figure()
    figure.set_size_inches(8, 1 + 0.24 * len(ratios))
    colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    panel.bar_label(
        panel.barh(range(len(ratios)), ratios, color=colours, tick_label=labels),
        fmt="%.2f×",
        fontsize=8,
        padding=2,
    )
    panel.axvline(1, color="black", linewidth=0.8, zorder=0)
    panel.margins(x=0.08, y=0.01)
    panel.set(xlabel="the fastest peer's time / katok's time")
    panel.tick_params(axis="y", labelsize=8)
    panel.invert_yaxis()
    return _plots.png(figure)


def latest(found: list[results.Results]) -> list[Entry]:
    """Where work was measured again, the later file's figures stand."""
    works = {work: entries for each in found for work, entries in _by_work(each.entries).items()}
    return [entry for entries in works.values() for entry in entries]


def by_machine(found: list[results.Results]) -> list[list[results.Results]]:
    groups: dict[str, list[results.Results]] = {}
    for each in found:
        groups.setdefault(f"{each.machine['hardware']}; {each.machine['dtype']}", []).append(each)
    return list(groups.values())


def describe(found: list[results.Results]) -> str:
    """A section for each machine."""
    sections = []
    for group in by_machine(found):
        machine = group[0].machine
        rate = max(each.matmul_flops for each in group) / 1e9
        versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
        setting = (
            f"{machine['dtype']}; {versions}. A large matmul runs at up to {rate:,.0f} GFLOPS."
        )
        sections.append(f"### {machine['hardware']}\n\n{setting}\n\n{table(latest(group))}")
    return "\n\n".join(sections)


@dataclass(frozen=True)
class Arguments:
    """Prints the table of result files."""

    files: tyro.conf.Positional[tuple[Path, ...]] = ()
    """By default all in bench/results, oldest first."""
    docs: bool = False
    """Replace the rows of this work in docs/performance.md, and plot the first machine's table."""
    drop_in: bool = False
    """Rewrite the table of bench.drop_in there, by default from its last run."""
    whole: bool = False
    """With either, also remove these machines' rows of work that is not in the files."""


def main(args: Arguments) -> None:
    folder = DROP_IN_RESULTS.parent if args.drop_in else results.FOLDER
    files = args.files or sorted(folder.glob("*.json"), key=lambda path: path.stat().st_mtime)
    if not (found := [results.load(path) for path in files]):
        raise SystemExit(
            "there are no results; run `pytest bench`, `python -m bench` or `bench.drop_in` first"
        )
    print(describe(found))
    page = _DOCS / "performance.md"
    if args.drop_in:
        write_text(
            page, with_sections(page.read_text(), describe(found), "drop-in", whole=args.whole)
        )
    elif args.docs:
        text = with_sections(page.read_text(), describe(found), whole=args.whole)
        write_text(page, text)
        (_DOCS / "images/performance.png").write_bytes(plot(relative_times(text)))


if __name__ == "__main__":
    main(tyro.cli(Arguments))
