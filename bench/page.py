"""Putting fresh tables into a page of the docs, which has a section for each machine."""

import re
from typing import NamedTuple

from .harness import Entry

_HEADER_LINES = 2  # of a Markdown table


class _Section(NamedTuple):
    title: str  # the machine and its software
    header: list[str]
    works: dict[str, list[str]]  # each work's rows
    notes: dict[str, str]  # by contender

    def text(self) -> str:
        rows = [row for rows in self.works.values() for row in rows]
        parts = [self.title, "\n".join([*self.header, *rows]), "\n".join(self.notes.values())]
        return "\n\n".join(filter(None, parts))


def _cells(row: str) -> list[str]:
    return [cell.strip() for cell in row.split("|")[1:-1]]


def _sections(text: str) -> dict[str, _Section]:
    """By their hardware and dtype."""
    found = {}
    for section in re.split(r"\n\n(?=### )", text):
        if not section.startswith("### "):
            continue
        title = section.partition("\n\n|")[0]
        lines = section.splitlines()
        table = [line for line in lines if line.startswith("|")]
        works: dict[str, list[str]] = {}
        for row in table[_HEADER_LINES:]:
            works.setdefault(_cells(row)[0] or next(reversed(works)), []).append(row)
        notes = {line.partition(": ")[0]: line for line in lines if line.startswith("- ")}
        found[title.partition(";")[0]] = _Section(title, table[:_HEADER_LINES], works, notes)
    return found


def _merged(old: _Section, fresh: _Section) -> _Section:
    """A work's rows go together, since its ratios hold only within one run."""
    ran = {_cells(row)[1] for rows in fresh.works.values() for row in rows}
    outdated = {f"- {name} did not run" for name in ran}
    outdated |= {f"- **{name} FAILED** on {work}" for name in ran for work in fresh.works}
    notes = {start: note for start, note in old.notes.items() if start not in outdated}
    return fresh._replace(works=old.works | fresh.works, notes=notes | fresh.notes)


def _split(page: str, marker: str) -> tuple[str, str, str]:
    before, start, rest = page.partition(f"<!-- {marker} -->\n")
    tables, end, after = rest.partition("\n<!-- end -->")
    return before + start, tables, end + after


def with_sections(page: str, fresh: str, marker: str = "results", *, whole: bool = False) -> str:
    """The page with `fresh` first after `marker`. Other machines stay, and so does other work unless `whole`."""
    before, tables, after = _split(page, marker)
    old = _sections(tables)
    sections = []
    for machine, section in _sections(fresh).items():
        earlier = old.pop(machine, None)
        sections.append(section if whole or earlier is None else _merged(earlier, section))
    return before + "\n\n".join(each.text() for each in (*sections, *old.values())) + after


def relative_times(page: str) -> list[Entry]:
    """The rows of the page's first machine. Each one's `seconds` is its ratio, so that katok's is 1."""
    section = next(iter(_sections(_split(page, "results")[1]).values()))
    entries = []
    for work, rows in section.works.items():
        for row in rows:
            _, contender, _, ratio, *_ = _cells(row)
            seconds = float(ratio.rstrip("×") or 1)
            entries.append(
                Entry(work, contender, seconds=seconds, comparable="(other work)" not in contender)
            )
    return entries
