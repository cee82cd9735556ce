"""A progress bar on standard error."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LOG_SECONDS = 30.0


class Advance(Protocol):
    def __call__(self, amount: int = 1, note: str | None = None) -> None: ...


@contextlib.contextmanager
def progress(
    what: str, total: int | None, *, done: int = 0, show: bool = True, log: bool = False
) -> Iterator[Advance]:
    """Gives a function that moves a bar on. The bar shows only on a terminal, so that logs and pipes stay clean.

    With `log`, a log gets a line now and then, for work that would otherwise seem to hang.
    """
    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.fields[what]}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not (show and console.is_terminal),
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total, completed=done, what=what)

    def line() -> str:
        (state,) = bar.tasks
        count = f"{state.completed:,}" if total is None else f"{state.completed:,} of {total:,}"
        return ", ".join(filter(None, [f"{what}: {count}", state.description]))

    with contextlib.ExitStack() as stack:
        if show and console.is_terminal:
            stack.enter_context(bar)
        elif show and log:
            stack.enter_context(_logging(line))
        yield lambda amount=1, note=None: bar.update(task, advance=amount, description=note)


@contextlib.contextmanager
def _logging(line: Callable[[], str]) -> Iterator[None]:
    finished = threading.Event()

    def write_lines() -> None:
        while not finished.wait(_LOG_SECONDS):
            print(line(), file=sys.stderr, flush=True)

    threading.Thread(target=write_lines, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
